"""The pilots that set the length of a draw."""

from dataclasses import replace

import jax
import numpy as np
from support import problem_of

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
