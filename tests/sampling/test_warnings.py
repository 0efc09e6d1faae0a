"""Each way in which a run can go wrong gives its warning. Elsewhere any warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from support import assert_expectation, problem_of

import blackjax_mfm as bm
from blackjax_mfm.adaptation import algorithm, population, shaping
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.diagnostics.advice import warnings_for
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.sampling import evidence
from blackjax_mfm.sampling.audit import has_unlisted_modes
from blackjax_mfm.sampling.draws import Step

KEY = jax.random.key(0)
APART = bm.targets.gaussian_mixture([[-30, 0], [30, 0]], [[0.05], [0.2]], [0.7, 0.3])


def warned(logdensity_fn, **options):
    with pytest.warns(bm.MFMWarning) as raised:
        result = bm.sample(KEY, logdensity_fn, np.zeros(2), num_samples=50, **options)
    assert [str(w.message) for w in raised if w.category is bm.MFMWarning] == result.warnings
    return " ".join(result.warnings)


@pytest.fixture(scope="module")
def healthy():
    return bm.sample(KEY, APART.logdensity_fn, np.zeros(2), num_samples=50)._measurements


def test_tempering_unfinished():
    assert "Tempering unfinished" in warned(APART.logdensity_fn, num_steps=2)
    with pytest.warns(bm.MFMWarning, match="Tempering unfinished"):
        bm.adaptation(APART.logdensity_fn).run(KEY, np.zeros(2), 2)


def test_noise_gets_no_advice_about_floats_and_loses_no_mode():
    def noisy(x):
        parts = np.log([0.7, 0.3]) - np.square(x[:, None] - [[-2], [2]]).sum(axis=2) / 0.2
        uniform = np.sin(x @ [3e8, 7e8]) * 1e4 % 1
        return np.logaddexp(*parts.T) + 1.7 * uniform

    with pytest.warns(bm.MFMWarning, match="is noisy"):
        result = bm.sample(KEY, bm.from_numpy(noisy, vectorized=True), np.zeros(2), bounds=(-5, 5))
    assert len(result.warnings) == 1 and "x64" not in result.warnings[0]
    assert_expectation(result.samples[..., 0] < 0, 0.7)


def test_the_summary_says_how_small_a_basin_can_be_missed(two_modes_result):
    # Three to six waves of 96 climbs from random starts.
    assert 3 / 600 < (share := two_modes_result.diagnostics["smallest_basin"]) < 3 / 280
    assert f"under {100 * share:.2g}% of random starts" in two_modes_result.summary()


@pytest.mark.slow
def test_chains_not_crossing():
    options = {"mixture": False, "num_steps": 40, "whitening": "none", "num_local_steps": 2}
    assert "not crossing" in warned(APART.logdensity_fn, **options)


def test_a_found_mode_that_holds_no_draws(monkeypatch):
    def lose_a_mode(rng, modes, positions, log_evidence):
        return np.array([30.0, 0]) + 0.2 * rng.normal(size=positions.shape)

    monkeypatch.setattr(population, "reseed", lose_a_mode)
    monkeypatch.setattr(population, "_fit_of_modes", lambda *_: 0)
    monkeypatch.setattr(shaping, "_guess", lambda *_: None)
    messages = warned(APART.logdensity_fn)
    assert "modes with about 70% of the mass" in messages and "outside the flow" in messages


@pytest.mark.parametrize(
    ("count", "complete", "unexplained", "warns"),
    [(2, True, 1, False), (2, True, 3, True), (2, False, 0, True), (1, True, 3, False)],
)
def test_a_poor_flow_warns_only_over_unlisted_modes(healthy, count, complete, unexplained, warns):
    """A lone mode that is far from Gaussian also leaves evidence unexplained."""
    modes = Modes.empty(2)._replace(
        centres=np.zeros((count, 2)), log_masses=np.zeros(count), complete=complete
    )
    unlisted = {"has_unlisted_modes": has_unlisted_modes(modes, np.log(count) + unexplained)}
    assert not warnings_for(healthy._replace(**unlisted))
    poor = warnings_for(healthy._replace(**unlisted, flow_ess=0.1, weighted_draws=10))
    assert ("weights are unchecked" in " ".join(poor)) == warns


@pytest.mark.slow
def test_chains_stuck():
    assert "stuck" in warned(
        APART.logdensity_fn, mixture=False, num_steps=40, whitening="none", step_size=1e6
    )


@pytest.mark.slow
def test_solver_too_coarse():
    assert "solver is too coarse" in warned(APART.logdensity_fn, solver=bm.flows.FixedSteps(1))


@pytest.mark.parametrize(
    "logdensity_fn",
    [
        lambda x: -jnp.sum(x**2) / 2 - 3e7,
        lambda x: -jnp.sum((x - 1e7) ** 2) / 2,
        lambda x: jnp.sum(jnp.array([4e6, -4e6]) - jnp.array([0.5, 0]) * x**2) - x[1] ** 2,
    ],
    ids=["constant", "position", "cancellation"],
)
@pytest.mark.slow
def test_float32_too_coarse(logdensity_fn):
    assert "Enable x64" in warned(logdensity_fn)


@pytest.mark.slow
def test_hutchinson_is_flagged(two_modes):
    assert "Hutchinson" in warned(two_modes.logdensity_fn, divergence="hutchinson")


@pytest.mark.parametrize("solver", [None, bm.flows.FixedSteps(2)], ids=["shortcut", "solved"])
@pytest.mark.parametrize("converged", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_heavy_weights_are_annealed_and_check_the_chains(converged, solver):
    # An untrained flow is a standard normal, far from this target.
    target = bm.targets.gaussian_mixture([[3.0, 2.0]], 0.6, 1.0)
    problem = Job.of(target.logdensity_fn, np.zeros(2), resolve({"solver": solver}))
    flow = HostFlow.of(algorithm.begin(KEY, problem).state.model, problem).as_sampled(KEY, problem)
    x = target.sample(KEY, 256 * 16) if converged else jax.random.normal(KEY, (256 * 16, 2))
    values = jax.vmap(target.logdensity_fn)(x)
    survey = Step(np.reshape(x, (256, 16, 2)), np.reshape(values, (256, 16)), *[None] * 4)
    with np.errstate(all="ignore"):
        estimate = evidence.estimate(np.random.default_rng(0), flow, problem.evaluator(), survey)
    assert estimate.flow_ess < 0.01
    assert (estimate.evidence_gap == 0) == converged
    if converged:
        assert abs(estimate.log_evidence) < 4 * estimate.log_evidence_error < 0.3


def test_unreliable_weights_are_reported(two_modes_result):
    good = two_modes_result._measurements
    assert warnings_for(good) == []
    for fault in ({"evidence_gap": 0.4}, {"log_evidence_error": np.nan}):
        assert "weights are unreliable" in warnings_for(good._replace(**fault))[0]


def test_the_finer_solve_of_an_adaptive_solver_is_tighter():
    problem = problem_of(APART.logdensity_fn, np.zeros(2), solver=bm.flows.AdaptiveSteps(1e-3))
    flow = HostFlow.of(blank_with_base(problem).model, problem)
    assert flow.finer().finer().model.solver.tolerance < flow.finer().model.solver.tolerance < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.3, 1.5], ids=["vague", "sharp"])
def test_a_change_point_is_not_taken_for_rounding(shift):
    times = np.arange(150)
    y = np.random.default_rng(0).normal(shift * (times >= 60))

    def logdensity_fn(x):
        return -jnp.sum((y - jnp.where(times < x[0], x[1], x[2])) ** 2) / 2

    bounds = [10, -np.inf, -np.inf], [140, np.inf, np.inf]
    result = bm.sample(KEY, logdensity_fn, [75, 0, 0], bounds=bounds)
    # Both means integrate out, for each number of points before the change.
    counts = np.arange(11, 141)
    before, after = np.cumsum(y)[counts - 1], y.sum() - np.cumsum(y)[counts - 1]
    logs = before**2 / counts + after**2 / (150 - counts) - np.log(counts * (150 - counts))
    assert_expectation(result.samples[..., 0], softmax(logs / 2) @ (counts - 0.5))
