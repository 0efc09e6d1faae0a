"""Independent axes are found where they exist, and no light well is lost among many."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from support import assert_evidence, assert_expectation, z_scores

import blackjax_mfm as bm
from benchmarks.wells import rotated_many_well
from blackjax_mfm.adaptation import second_look
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.opening import from_exploration
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.exploration import independence

KEY = jax.random.key(0)
OBLIQUE = np.eye(6) + np.random.default_rng(0).normal(size=(6, 6)) * np.logspace(-1, 1, 6)


def first_state(logdensity_fn, dim, **options):
    return from_exploration(KEY, Job.of(logdensity_fn, np.zeros(dim), resolve(options)))


@pytest.mark.parametrize(
    "factor",
    [
        lambda y: y - jnp.exp(y),
        lambda y: -2 * jnp.log1p(y**2 / 3),
        lambda y: jnp.logaddexp(-2 * (y - 2) ** 2, -1 - 2 * (y + 2) ** 2),
    ],
    ids=["skewed", "heavy-tailed", "two normals"],
)
def test_oblique_axes_are_found(factor):
    whitening = first_state(lambda x: factor(OBLIQUE @ x).sum(), 6).model.whitening
    images = OBLIQUE @ (np.exp(whitening.log_scale)[:, None] * whitening.axes)
    assert np.abs(images / np.linalg.norm(images, axis=0)).max(axis=1).min() > 0.999


def test_wells_of_unequal_widths_show_their_axes():
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(16, 16)))[0]
    wells = problems.two_well_product(16, 6, 0.3, 0.4)
    assert first_state(lambda x: wells.logdensity_fn(rotation @ x + 3), 16).temperature == 1


@pytest.mark.parametrize(
    ("logdensity_fn", "dim"),
    [
        (lambda x: -jnp.sum((OBLIQUE @ x) ** 2), 6),
        (lambda x: jnp.sum(x - jnp.exp(x)), 6),
        (problems.three_unequal_modes(6).logdensity_fn, 6),
        (problems.banana().logdensity_fn, 2),
    ],
    ids=["Gaussian", "own axes", "mixture", "banana"],
)
def test_other_targets_keep_the_usual_whitening_and_tempering(logdensity_fn, dim):
    state = first_state(logdensity_fn, dim)
    assert state.model.whitening.axes is None and state.temperature == 0


@pytest.mark.slow
def test_a_chosen_whitening_and_base_are_obeyed():
    base = (lambda x: -x @ x / 8, lambda key: 2 * jax.random.normal(key, (16,)))
    state = first_state(rotated_many_well(16).logdensity_fn, 16, whitening="dense", base=base)
    assert state.model.whitening.axes is None and state.temperature == 0


@pytest.mark.slow
def test_chains_start_with_every_well_at_its_weight():
    """The search lists a few dozen of these 2**64 modes, and none with most light wells."""
    wells = bm.targets.many_well(128)
    state = first_state(wells.logdensity_fn, wells.dim)
    assert state.temperature == 1 and not state.modes.complete
    x = state.chains.position
    assert np.abs(z_scores(x[:, ::2] > 0, wells.mode_weights)).max() < 5
    assert abs(z_scores(state.chains.logdensity, wells.mean_logdensity)) < 4


@pytest.mark.parametrize("shape", [(6, 0.03, 0.3), (8, 0.5, 0.01)], ids=["narrow", "rare"])
def test_the_first_fit_sees_every_well_at_its_weight(shape):
    wells = problems.two_well_product(12, *shape)
    draws = first_state(wells.logdensity_fn, 12).buffer.latest(256, 28).positions
    assert len(np.unique(draws, axis=0)) == 28 * 256
    assert np.abs(z_scores(wells.mode_indicators(draws), wells.mode_weights)).max() < 4.5


def test_a_mode_off_the_lines_gets_a_group_or_else_the_tempering(monkeypatch):
    """Few pairs of the swap test meet one mode in a hundred, so here it is made to pass."""
    wells = bm.targets.many_well(16)
    monkeypatch.setattr(independence, "is_product", lambda *_: True)

    def logdensity_fn(x):
        return jnp.logaddexp(
            wells.logdensity_fn(x), wells.log_evidence - 18 - (x - 8) @ (x - 8) / 2
        )

    assert first_state(wells.logdensity_fn, 16).temperature == 1
    assert first_state(logdensity_fn, 16).model.fitted_mixture().num_groups == 2
    assert first_state(logdensity_fn, 16, mixture=False).temperature == 0


@pytest.mark.slow
def test_rotated_wells_need_no_training():
    wells = rotated_many_well(16)
    result = bm.sample(KEY, wells.logdensity_fn, np.zeros(wells.dim))
    assert np.isnan(result.history.loss).all()
    indicators = jax.vmap(jax.vmap(wells.mode_indicators))(result.samples)
    assert_expectation(indicators, wells.mode_weights)
    assert_evidence(result, wells.log_evidence)
    x = result.samples[:, -1]
    exact = jax.vmap(wells.logdensity_fn)(x) - wells.log_evidence
    assert jnp.abs(jax.jit(jax.vmap(result.parameters["flow"].log_prob))(x) - exact).mean() < 0.15


@pytest.mark.slow
def test_a_lost_well_is_found_again_or_warns(monkeypatch):
    """Its mass is in thousands of modes, each too light for the check on listed ones."""
    wells, target_draws = bm.targets.many_well(48), independence.Scan.target_draws

    def lose_a_well(*arguments):
        draws = target_draws(*arguments)
        draws[:, 0] = np.abs(draws[:, 0])
        return draws

    monkeypatch.setattr(independence.Scan, "target_draws", lose_a_well)
    result = bm.sample(KEY, wells.logdensity_fn, np.zeros(wells.dim), num_samples=50)
    assert_expectation(result.samples[..., 0] > 0, wells.mode_weights[0])

    monkeypatch.setattr(second_look, "MOST_LOOKS", 1)
    with pytest.warns(bm.MFMWarning):
        result = bm.sample(KEY, wells.logdensity_fn, np.zeros(wells.dim), num_samples=50)
    on_lines, at_modes = result.warnings
    assert "16% of the mass" in on_lines and "outside the flow" in at_modes


@pytest.mark.slow
def test_turned_and_bent_wells_get_rough_axes():
    whitening = first_state(rotated_many_well(32, 0.5).logdensity_fn, 32).model.whitening
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(32, 32)))[0]
    rows = np.linalg.solve(np.exp(whitening.log_scale)[:, None] * whitening.axes, rotation)
    closeness = np.abs(rows / np.linalg.norm(rows, axis=1, keepdims=True)).max(axis=0)
    assert closeness[::2].min() > 0.8
