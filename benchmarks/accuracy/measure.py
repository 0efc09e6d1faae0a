"""Run every seed of a row, from a start at zero with default options."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

import blackjax_mfm as bm
from benchmarks.accuracy import posteriors, targets
from benchmarks.accuracy.rows import Row, Run
from benchmarks.wells import rotated_many_well

_MAKERS = vars(targets) | {
    "posterior": posteriors.posterior,
    "rotated_many_well": rotated_many_well,
}


def target_of(row: Row) -> bm.targets.Target:
    name, *arguments = row.target
    return _MAKERS[name](*arguments)


def reference_of(row: Row) -> Float[np.ndarray, "draws dim"] | None:
    name, *arguments = row.target
    return posteriors.reference_draws(*arguments) if name == "posterior" else None


def measure(row: Row) -> list[Run]:
    # One log density for all seeds, so that they share its compiled programs.
    target, reference = target_of(row), reference_of(row)
    runs = []
    for seed in range(row.seeds):
        with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
            result = bm.sample(jax.random.key(seed), target.logdensity_fn, np.zeros(target.dim))
        exact = target.log_evidence
        runs.append(
            {
                "errors": errors_of(row, target, reference, result),
                "log_evidence": float(result.log_evidence),
                "log_evidence_error": float(result.log_evidence_error),
                "exact_log_evidence": None if exact is None else float(exact),
                "warnings": result.warnings,
            }
        )
    return runs


def errors_of(
    row: Row,
    target: bm.targets.Target,
    reference: Float[np.ndarray, "draws dim"] | None,
    result: bm.Result,
) -> dict[str, float]:
    """The largest size of each error that the row limits."""
    draws = np.asarray(result.samples, float).reshape(-1, target.dim)
    if target.mode_weights is not None:
        off = np.abs(target.estimate_weights(result.samples) - target.mode_weights)
    mean = result.sample_stats["lp"].mean()
    exact_mean = mean if target.mean_logdensity is None else target.mean_logdensity
    errors: dict[str, Callable[[], np.ndarray]] = {
        "weight": lambda: off,
        "relative weight": lambda: off / target.mode_weights,
        "total variation": lambda: off.sum() / 2,
        "log Z": lambda: result.log_evidence - target.log_evidence,
        "mean log density": lambda: mean - exact_mean,
        "first sd": lambda: draws[:, 0].std() - row.exact_sd,
        "means": lambda: (draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0),
        "sds": lambda: draws.std(axis=0) / reference.std(axis=0) - 1,
    }
    return {name: float(np.abs(errors[name]()).max()) for name in row.limits}
