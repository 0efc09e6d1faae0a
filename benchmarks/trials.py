"""One timed run on a problem with a known answer, and its verdict. Listing rows needs no JAX."""

import inspect
import os
import time
import warnings
from typing import Any, NamedTuple

from benchmarks.accuracy.rows import ROWS as TARGETS
from benchmarks.process import peak_rss_mb

LOG_EVIDENCE_LIMIT = 0.1
_FLOW_DRAWS = 2048
Run = dict[str, Any]


class Row(NamedTuple):
    problem: tuple[Any, ...]  # the name of a function in `benchmarks.hard`, then its arguments
    periodic: bool = False  # whether the sampler is told which parameters are angles
    from_numpy: bool = False  # whether the sampler sees only values
    min_ess: float | None = None
    budgets: tuple[int, ...] = ()  # `max_evaluations`, by seed
    log_evidence_limit: float = LOG_EVIDENCE_LIMIT


def verdict(run: Run) -> str:
    """Right or wrong, and whether it warned. Where log Z is not known, the draws alone count."""
    exact = run["exact_log_evidence"]
    is_near = exact is None or abs(run["log_evidence"] - exact) < run["log_evidence_limit"]
    is_right = is_near and run["error"] < run["tol"]
    return ("right" if is_right else "wrong") + ", warned" * bool(run["warnings"])


def missing_data(row: Row) -> str | None:
    variable = {"planets": "EPRV3", "parallax": "OB140939"}.get(row.problem[0])
    return variable if variable and not os.environ.get(variable) else None


def instance(row: Row, seed: int) -> tuple[Any, dict[str, Any]]:
    """The problem, of which the seed picks one if it is random, and the options that state it."""
    from benchmarks import hard

    make = getattr(hard, row.problem[0])
    chosen = {"seed": seed} if "seed" in inspect.signature(make).parameters else {}
    problem = make(*row.problem[1:], **chosen)
    periodic = problem.periodic if row.periodic else None
    budget = row.budgets[seed] if row.budgets else None
    limits = {"min_ess": row.min_ess, "max_evaluations": budget}
    return problem, {"bounds": problem.bounds, "periodic": periodic} | limits


def run(row: Row, seed: int, **more_options: Any) -> Run:
    """Switches the process to float64."""
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    import blackjax_mfm as bm

    (problem, options), key = instance(row, seed), jax.random.key(seed)
    density = _values_only(problem.logdensity_fn) if row.from_numpy else problem.logdensity_fn
    if problem.model:
        result, seconds = _timed(bm.interop.sample_numpyro, key, problem.model)
    else:
        result, seconds = _timed(
            bm.sample, key, density, problem.position, **options | more_options
        )
    draws = np.asarray(result.samples["means"] if problem.model else result.samples)
    figures, answer = _figures(result, seconds), problem.solve()
    return figures | {
        "error": float(answer.error(draws.reshape(-1, draws.shape[-1]))),
        "tol": problem.tol,
        "exact_log_evidence": answer.log_evidence,
        "log_evidence_limit": row.log_evidence_limit,
    }


def run_target(name: str, seed: int) -> Run:
    """One of the paper's targets or their kin, in float32. Its error is in units of its limits."""
    import jax
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks.accuracy.measure import errors_of, reference_of, target_of

    row = TARGETS[name]
    target = target_of(row)
    start = np.zeros(target.dim)
    result, seconds = _timed(bm.sample, jax.random.key(seed), target.logdensity_fn, start)
    errors = errors_of(row, target, reference_of(row), result)
    return _figures(result, seconds) | {
        "error": max(errors[kind] / row.limits[kind] for kind in errors if kind != "log Z"),
        "tol": 1,
        "exact_log_evidence": None if target.log_evidence is None else float(target.log_evidence),
        "log_evidence_limit": row.limits.get("log Z"),
    }


def run_flow(row: Row, seed: int) -> Run:
    """The flow that `adaptation` returns, by the importance ESS of its raw draws."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import blackjax_mfm as bm

    (problem, options), key = instance(row, seed), jax.random.key(seed)
    warmup = bm.adaptation(problem.logdensity_fn, **{x: options[x] for x in ("bounds", "periodic")})
    ((_, parameters), _), seconds = _timed(warmup.run, key, problem.position)
    flow = parameters["flow"]
    references = jax.random.normal(jax.random.fold_in(key, 1), (_FLOW_DRAWS, flow.dim))
    pulled = jax.lax.map(flow.pullback(problem.logdensity_fn), references, batch_size=256)
    ess = bm.diagnostics.effective_fraction(pulled + (references**2).sum(axis=1) / 2)
    return {"flow_ess": ess, "cpu_seconds": seconds}


def _values_only(logdensity_fn: Any) -> Any:
    """Rows are padded to a few sizes, so that the benchmark's own compilations stay few."""
    import jax
    import numpy as np

    import blackjax_mfm as bm

    batched = jax.jit(jax.vmap(logdensity_fn))

    def values(rows: np.ndarray) -> np.ndarray:
        padded = np.resize(rows, (1 << (len(rows) - 1).bit_length(), rows.shape[1]))
        return np.asarray(batched(padded))[: len(rows)]

    return bm.from_numpy(values, vectorized=True)


def _timed(function: Any, *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """In CPU seconds of all threads, compilation included."""
    import blackjax_mfm as bm

    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
        return function(*args, **kwargs), time.process_time() - started


def _figures(result: Any, seconds: float) -> Run:
    return {
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "warnings": result.warnings,
        "flow_ess": result.diagnostics["flow_ess"],
        "evaluations": result.diagnostics["logdensity_evaluations"],
        "cpu_seconds": seconds,
        "peak_mb": peak_rss_mb(),
    }
