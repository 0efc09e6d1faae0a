"""How the cost of a default run grows with chains, draws, data rows and dimension."""

import time
from typing import Any

from benchmarks import results

CASES = [
    {"dim": 8, "rows": 500, "repeat": True},
    {"dim": 8, "rows": 500, "num_chains": 2560},
    {"dim": 8, "rows": 500, "num_samples": 1000},
    {"dim": 8, "rows": 5000},
    *({"dim": dim} for dim in (2, 32, 128, 400)),
]


def run(case: results.Case) -> dict[str, Any]:
    return _sample(**case)


def _sample(dim: int, rows: int = 0, repeat: bool = False, **options: int) -> dict[str, Any]:
    """A logistic regression on `rows`; or else a chain of correlated, skewed coordinates."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks.compilation import compilation_seconds

    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dim))
    design *= np.sign(design @ rng.normal(size=dim) + rng.logistic(size=rows))[:, None]

    def logdensity_fn(x: jax.Array) -> jax.Array:
        if rows:
            return jax.nn.log_sigmoid(design @ x).sum() - x @ x / 50
        return -(x @ x + jnp.sum(jnp.diff(x) ** 2)) / 2 - jnp.exp(x).sum() / 10

    def call(seed: int) -> dict[str, Any]:
        key, started = jax.random.key(seed), time.perf_counter()
        with compilation_seconds() as compilation:
            result = bm.sample(key, logdensity_fn, np.zeros(dim), **options)
        seconds, ess = time.perf_counter() - started, result._measurements.flow_ess
        quality = {"flow_ess": ess, "warnings": result.warnings}
        training_steps = int(np.isfinite(result.history.loss).sum())
        return {"seconds": seconds, **compilation, **quality, "training_steps": training_steps}

    return call(0) | ({"second_call": call(1)} if repeat else {})
