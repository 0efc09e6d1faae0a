"""Independent coordinates are fitted one by one, and only where they are independent."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.adaptation import opening
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.shaping import reshaped
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.marginals import fit_marginals, match_density
from blackjax_mfm.problem.space import Space

KEY = jax.random.key(0)
CHAINS = np.arange(4096) % 256
WELLS = bm.targets.many_well(16)


def uses_marginals(result):
    fields = result.parameters["flow"].fields
    return any(hasattr(field, "mixture") and field.mixture.is_marginals for field in fields)


def test_normal_coordinates_are_left_alone():
    positions = np.random.default_rng(0).normal(size=(len(CHAINS), 20))
    assert fit_marginals(Draws(positions, CHAINS)) is None


def rare_wells(rng, count, weight):
    x = rng.normal(size=(count, 20)) + 8 * (rng.random((count, 20)) < weight)
    logdensity_fn = problems.two_well_product(20, 8, 1, 0.01).logdensity_fn
    return Draws(x, np.arange(count) % 256, None, np.asarray(jax.vmap(logdensity_fn)(x)))


def law_after(*all_draws):
    options, dim = resolve({}), all_draws[0].positions.shape[1]
    model = Model.create(KEY, Space.of(np.zeros(dim, np.float32)), options, capacity=32)
    for draws in all_draws:
        model = reshaped(model, draws, options)[0]
    return model.law()


def test_a_rare_well_is_fitted_though_few_held_out_draws_show_it():
    x = rare_wells(np.random.default_rng(0), 1536, 0.01).positions
    marginals = fit_marginals(Draws((x - x.mean(axis=0)) / x.std(axis=0), CHAINS[: len(x)]))
    assert marginals.locate(((8 - x.mean(axis=0)) / x.std(axis=0))[None])[0].min() > -8


def test_a_refit_keeps_a_rare_well_that_its_chains_happen_to_miss():
    rng = np.random.default_rng(0)
    first, later = rare_wells(rng, 4096, 0.01), rare_wells(rng, 4096, 0.01)
    later = later.select(later.is_held | (later.positions[:, :4] < 4).all(axis=1))
    log_probs = law_after(first, later).log_prob(8 * np.eye(21, 20))
    assert (log_probs - log_probs[-1]).min() > np.log(0.01) - 3


def test_coupled_wells_keep_their_own_axes():
    rng = np.random.default_rng(0)
    signs = np.cumprod(rng.choice([-1, 1], (len(CHAINS), 10), p=[0.35, 0.65]), axis=1)
    signs *= rng.choice([-1, 1], (len(CHAINS), 1))
    law = law_after(Draws(rng.normal(2 * signs, 0.3), CHAINS))
    assert law.mixture.is_marginals and np.allclose(
        law.factor, np.diag(np.diag(law.factor)), atol=1e-3
    )


def test_log_densities_correct_the_weights_of_chains_that_have_not_mixed():
    x = np.array(WELLS.sample(KEY, len(CHAINS)), float)
    x[:1500, 0] *= -1
    mean, sd = x.mean(axis=0), x.std(axis=0)
    draws = Draws((x - mean) / sd, CHAINS, None, np.asarray(jax.vmap(WELLS.logdensity_fn)(x)))
    likeliest = fit_marginals(draws)
    matched, misfit = match_density(likeliest, draws)

    def right_well(marginals):
        return marginals.weights @ (marginals.means[:, 0] * sd[0] + mean[0] > 0)

    # The binomial error of counting the draws would be 0.006.
    assert right_well(matched) == pytest.approx(WELLS.mode_weights[0], abs=0.012)
    assert right_well(likeliest) < 0.65
    assert misfit < 0.03


def test_the_gap_between_wells_is_covered():
    """Or a chain that strays there has a huge weight, and no flow move takes it out."""
    x = np.asarray(WELLS.sample(KEY, len(CHAINS)), float)[:, :1]
    marginals = fit_marginals(Draws((x - x.mean()) / x.std(), CHAINS))
    grid = np.linspace(-1.7, 1.7, 35)
    exact = jax.vmap(WELLS.logdensity_fn)(np.pad(grid[:, None], [(0, 0), (0, 15)]))
    log_weights = exact - marginals.log_prob((grid[:, None] - x.mean()) / x.std())
    assert log_weights.max() < log_weights[-1] + np.log(10)


def test_covers_spoil_few_draws_in_many_dimensions():
    target, rng = bm.targets.many_well(32), np.random.default_rng(0)
    x = np.asarray(target.sample(KEY, len(CHAINS)), float)
    fit = fit_marginals(Draws((x - x.mean(axis=0)) / x.std(axis=0), CHAINS))
    weights, means, scales = np.exp(fit.log_weights).T, fit.means.T, np.exp(fit.log_scales).T
    picks = np.arange(32), np.transpose([rng.choice(len(w), 50_000, p=w) for w in weights])
    draws = rng.normal(means[picks], scales[picks]) * x.std(axis=0) + x.mean(axis=0)
    values = jax.vmap(target.logdensity_fn)(draws)
    assert values.mean() > target.mean_logdensity - 0.2 - 3 * values.std() / np.sqrt(len(values))


def test_more_modes_than_a_mixture_holds_need_no_training():
    result = bm.sample(KEY, WELLS.logdensity_fn, np.zeros(WELLS.dim))
    assert np.isnan(result.history.loss).all() and uses_marginals(result)
    assert_expectation(result.samples[..., ::2] > 0, WELLS.mode_weights)
    assert_evidence(result, WELLS.log_evidence)
    x = result.samples[:, -1]
    exact = jax.vmap(WELLS.logdensity_fn)(x) - WELLS.log_evidence
    assert jnp.abs(jax.jit(jax.vmap(result.parameters["flow"].log_prob))(x) - exact).mean() < 0.15


def test_modes_on_a_diagonal_are_not_taken_for_independent(monkeypatch):
    """Marginals match the density at every draw, but put most of their mass elsewhere."""

    def logdensity_fn(x):
        return jnp.logaddexp(-jnp.sum((x - 2) ** 4), -jnp.sum((x + 2) ** 4))

    # As two groups, the modes would never reach the choice between marginals and a mixture.
    monkeypatch.setattr(opening, "find_groups", lambda *_: None)
    result = bm.sample(KEY, logdensity_fn, np.zeros(3), whitening="diagonal")
    assert not uses_marginals(result)
    assert_expectation(result.samples[..., 0] > 0, 0.5)
