"""Right answers from a start at zero with default options, over many seeds."""

import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from blackjax.util import run_inference_algorithm
from support import assert_expectation

import blackjax_mfm as bm
from benchmarks.wells import rotated_many_well
from blackjax_mfm import targets

pytestmark = pytest.mark.slow


def runs(logdensity_fn, dim, seeds=10):
    with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
        return [bm.sample(jax.random.key(s), logdensity_fn, np.zeros(dim)) for s in range(seeds)]


def judge(name, results, errors_of, limits):
    """Nine in ten are right and quiet, and any that is wrong says so."""
    errors = np.abs([errors_of(result) for result in results])
    right = (errors < list(limits.values())).all(axis=1)
    warned = np.array([bool(result.warnings) for result in results])
    worst = ", ".join(f"{what} {x:.4f}" for what, x in zip(limits, errors.max(axis=0), strict=True))
    print(f"\n{name}: {right.sum()}/{len(right)} right, {warned.sum()} warned; worst {worst}")
    assert (right | warned).all()
    return right & ~warned


def assert_honest_errors(results, exact):
    z = np.array([(r.log_evidence - exact) / r.log_evidence_error for r in results])
    print(f"two errors cover {np.sum(np.abs(z) < 2)}/{len(z)}; rms z {np.sqrt(np.mean(z**2)):.2f}")
    # At 95% coverage, more misses than this have a chance of under 2%.
    assert np.sum(np.abs(z) > 2) <= {10: 2, 20: 3}[len(z)]


def weight_errors(target, result):
    return np.abs(target.estimate_weights(result.samples) - target.mode_weights)


@pytest.mark.parametrize(
    ("name", "seeds"), [("4-mode", 10), ("16-mode", 20), ("gmm-40", 10), ("two-modes", 10)]
)
def test_mixtures(name, seeds):
    target = targets.BY_NAME[name]()

    def errors(result):
        off = weight_errors(target, result)
        return (off / target.mode_weights).max(), off.sum() / 2, result.log_evidence

    results = runs(target.logdensity_fn, target.dim, seeds)
    limits = {"relative weight": 0.5, "total variation": 0.04, "log Z": 0.05}
    assert judge(name, results, errors, limits).mean() >= 0.9
    assert_honest_errors(results, 0)


@pytest.mark.parametrize(
    ("name", "make", "weights", "log_z"),
    [
        ("Many Well 32", targets.many_well, 0.02, 0.03),
        ("rotated Many Well 32", lambda: rotated_many_well(32), 0.02, 0.03),
        ("Allen-Cahn", targets.allen_cahn, 0.02, 0.03),
        ("rotated Many Well 8", lambda: rotated_many_well(8), 0.03, 0.1),
        ("bent Many Well 8", lambda: rotated_many_well(8, bend=0.5), 0.03, 0.1),
        ("three unequal modes", problems.three_unequal_modes, 0.03, 0.1),
    ],
)
def test_higher_dimensions(name, make, weights, log_z):
    target = make()

    def errors(result):
        mean = result.sample_stats["lp"].mean()
        off = mean - (mean if target.mean_logdensity is None else target.mean_logdensity)
        return weight_errors(target, result).max(), result.log_evidence - target.log_evidence, off

    results = runs(target.logdensity_fn, target.dim)
    limits = {"weight": weights, "log Z": log_z, "mean log density": 0.3}
    assert judge(name, results, errors, limits).mean() >= 0.9
    print("flow ESS", np.round([result._measurements["flow_ess"] for result in results], 2))
    assert_honest_errors(results, target.log_evidence)


@pytest.mark.parametrize(
    ("name", "make", "is_easy"),
    [
        ("Many Well 128", lambda: targets.many_well(128), True),
        ("coupled wells", problems.coupled_wells, True),
        ("rare wells", lambda: problems.two_well_product(30, 8, 0.3, 0.03), True),
        ("narrow wells", lambda: problems.two_well_product(10, 6, 0.03, 0.3), True),
        ("two groups of wells 8", lambda: problems.two_groups_of_wells(8), False),
        ("two groups of wells 16", lambda: problems.two_groups_of_wells(16), False),
        ("bent Many Well 16", lambda: rotated_many_well(16, bend=0.5), False),
        ("bent Many Well 32", lambda: rotated_many_well(32, bend=0.5), False),
    ],
)
def test_more_modes_than_can_be_listed_are_right_or_warned(name, make, is_easy):
    target = make()

    def errors(result):
        return weight_errors(target, result).max(), result.log_evidence - target.log_evidence

    results = runs(target.logdensity_fn, target.dim, seeds=2)
    is_right_and_quiet = judge(name, results, errors, {"weight": 0.03, "log Z": 0.1})
    assert is_right_and_quiet.all() or not is_easy


@pytest.mark.parametrize(
    ("name", "target", "sd", "limit", "seeds"),
    [("funnel", targets.funnel(), 3, 0.15, 20), ("banana", problems.banana(), 10, 0.5, 10)],
)
def test_curved_tails(name, target, sd, limit, seeds):
    def errors(result):
        return result.samples[..., 0].std() - sd, result.log_evidence - target.log_evidence

    results = runs(target.logdensity_fn, target.dim, seeds)
    assert judge(name, results, errors, {"sd": limit, "log Z": 0.1}).mean() >= 0.9
    if name == "funnel":
        assert_honest_errors(results, target.log_evidence)


def nuts_draws(logdensity_fn, start):
    with jax.enable_x64():
        warmup = blackjax.window_adaptation(
            blackjax.nuts, logdensity_fn, is_mass_matrix_diagonal=False, target_acceptance_rate=0.95
        )
        (state, parameters), _ = warmup.run(jax.random.key(0), jnp.asarray(start, float), 2000)
        nuts = blackjax.nuts(logdensity_fn, **parameters)
        _, draws = run_inference_algorithm(
            jax.random.key(1), nuts, 40_000, state, transform=lambda state, _: state.position
        )
        return np.asarray(draws)


def moment_errors(reference):
    def errors(result):
        draws = np.asarray(result.samples, float).reshape(-1, reference.shape[1])
        shift = (draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
        return np.abs(shift).max(), np.abs(draws.std(axis=0) / reference.std(axis=0) - 1).max()

    return errors


@pytest.mark.parametrize(
    ("name", "logdensity_fn", "start"),
    [
        ("schools", problems.schools_noncentred, np.zeros(10)),
        ("logistic", problems.logistic_regression(), np.zeros(8)),
        ("raw regression", *problems.raw_regression()),
    ],
)
def test_posteriors_agree_with_nuts(name, logdensity_fn, start):
    errors = moment_errors(nuts_draws(logdensity_fn, start))
    results = runs(logdensity_fn, len(start))
    assert judge(name, results, errors, {"mean": 0.1, "sd": 0.1}).mean() >= 0.9


def test_centred_schools_agree_or_warn():
    reference = nuts_draws(problems.schools_noncentred, np.zeros(10)).copy()
    reference[:, 2:] = reference[:, :1] + np.exp(reference[:, 1:2]) * reference[:, 2:]
    results = runs(problems.schools_centred, 10)
    judge("centred schools", results, moment_errors(reference), {"mean": 0.1, "sd": 0.1})


def test_a_hundred_thousand_rows():
    rows = np.random.default_rng(0).normal(2.0, 1.0, 100_000).astype(np.float32)
    result = bm.sample(jax.random.key(0), lambda x: -jnp.sum((rows - x) ** 2) / 2, 0.0)
    assert_expectation((np.asarray(result.samples, float) - rows.mean(dtype=float)) ** 2, 1e-5)
