"""The pilots that set the length of a draw."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_expectation, problem_of

import blackjax_mfm as bm
from blackjax_mfm.adaptation import advance, begin, costs, freezing
from blackjax_mfm.runtime import own_settings


@own_settings()
def test_pilots_can_restore_all_the_moves_that_a_network_displaced(monkeypatch):
    job = problem_of(lambda x: -x @ x / 2, np.zeros(2))
    run = begin(jax.random.key(0), job)
    while not run.is_done:
        run = advance(run, job)
    portfolio = run.state.portfolio
    rates = portfolio.rates * 1000 / costs.draw_price(run.state, job)
    model = replace(run.state.model, network=replace(run.state.model.network, is_on=np.True_))
    run = run.with_state(portfolio=portfolio._replace(rates=rates), model=model)
    run = freezing.choose_flow(run._replace(best_model=model), job)
    assert run.state.portfolio.rates.sum() < rates.sum() / 10

    # Chains that do not mix, and no ceiling on a draw.
    monkeypatch.setattr(freezing, "frozen_step", lambda state, turn: (state,))
    monkeypatch.setattr(freezing, "effective_draws", lambda draws: len(draws))
    monkeypatch.setattr(costs, "longest_draw", lambda job: np.inf)
    assert np.all(freezing.settle(run, job).state.portfolio.rates >= 0.999 * rates)


TRAP = 20.0


def with_trap(x):
    """A spike with no mass to speak of, that no move leaves."""
    return jnp.where(jnp.all(x == TRAP), 500.0, -x @ x / 2)


def trap_chains(monkeypatch, count):
    def pilots(state, turn):
        positions, values, scores = map(np.array, state.chains)
        positions[:count], values[:count] = TRAP, with_trap(np.full(2, TRAP))
        chains = state.chains._make((positions, values, scores))
        return frozen_step(replace(state, chains=chains), turn)

    frozen_step = freezing.frozen_step
    monkeypatch.setattr(freezing, "frozen_step", pilots)


def test_a_lone_held_chain_is_freed_before_the_draws(monkeypatch):
    trap_chains(monkeypatch, 1)
    result = bm.sample(jax.random.key(0), with_trap, np.zeros(2))
    assert not result.warnings and np.max(result.samples) < TRAP
    assert_expectation(result.samples[..., 0] ** 2, 1)


def test_a_chain_that_stays_held_is_warned_of(monkeypatch):
    trap_chains(monkeypatch, 1)
    monkeypatch.setattr(freezing, "_with_lone_chain_freed", lambda state, pilot: state)
    with pytest.warns(bm.MFMWarning, match="held far out: 1 stayed"):
        bm.sample(jax.random.key(0), with_trap, np.zeros(2))


def test_two_held_chains_are_kept_and_warned_of(monkeypatch):
    trap_chains(monkeypatch, 2)
    with pytest.warns(bm.MFMWarning, match="Chains are (stuck|not crossing)"):
        result = bm.sample(jax.random.key(0), with_trap, np.zeros(2))
    assert np.sum(np.all(result.samples == TRAP, axis=(1, 2))) == 2
