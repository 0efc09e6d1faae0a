"""A run from a similar posterior's result, and the same run from nothing."""

import warnings
from typing import Any

from benchmarks import results, trials
from benchmarks.suites.scorecard import ROWS
from benchmarks.trials import Row

_ROWS = {
    "ode-numpy": Row(("lotka_volterra",), from_numpy=True, min_ess=2000),
    "parallax-numpy": Row(("parallax",), from_numpy=True, min_ess=2000),
    "sheet": ROWS["sheet"],
}
CASES = [{"row": name} for name in _ROWS]
_EARLIER_POWER = 0.8  # of the density, which is about as wide as with a fifth less data


def missing_data(case: results.Case) -> str | None:
    return trials.missing_data(_ROWS[case["row"]])


def run(case: results.Case) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import blackjax_mfm as bm

    problem, options = trials.instance(row := _ROWS[case["row"]], 0)

    def wider(x: Any) -> Any:
        return _EARLIER_POWER * problem.logdensity_fn(x)

    with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
        earlier = bm.sample(jax.random.key(1), wider, problem.position, **options)
    return {"cold": trials.run(row, 0), "warm": trials.run(row, 0, warm_start=earlier)}
