"""How cost grows with chains, draws, data rows and dimension; and single costs."""

import time
from typing import Any

from benchmarks import results

CASES = [
    {"kind": "divergence", "dim": 32},
    {"kind": "divergence", "dim": 1600},
    {"kind": "discrepancies", "draws": 50_000},
    {"kind": "sample", "dim": 8, "rows": 500, "repeat": True},
    {"kind": "sample", "dim": 8, "rows": 500, "num_chains": 2560},
    {"kind": "sample", "dim": 8, "rows": 500, "num_samples": 1000},
    {"kind": "sample", "dim": 8, "rows": 5000},
    {"kind": "sample", "dim": 16, "wells": True},
    *({"kind": "sample", "dim": dim} for dim in (2, 32, 128, 400, 1600)),
]


def run(case: results.Case) -> dict[str, Any]:
    arguments = dict(case)
    kinds = {"sample": _sample, "divergence": _divergence, "discrepancies": _discrepancies}
    return kinds[arguments.pop("kind")](**arguments)


def _sample(
    dim: int, rows: int = 0, wells: bool = False, repeat: bool = False, **options: int
) -> dict[str, Any]:
    """A logistic regression on `rows`; a bent Many Well, which needs the network; or else a
    Cox-like chain of correlated, skewed coordinates.
    """
    import jax
    import jax.numpy as jnp
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks.compilation import compilation_seconds
    from benchmarks.wells import rotated_many_well

    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dim))
    design *= np.sign(design @ rng.normal(size=dim) + rng.logistic(size=rows))[:, None]
    many_well = rotated_many_well(dim, bend=0.5) if wells else None

    def logdensity_fn(x: jax.Array) -> jax.Array:
        if many_well:
            return many_well.logdensity_fn(x)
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


def _divergence(dim: int) -> dict[str, float]:
    """One evaluation of the default field and its divergence, on a batch."""
    import jax
    import numpy as np

    from blackjax_mfm.flows import ClosedFormField
    from blackjax_mfm.flows.divergence import Divergence, dynamics_of

    rng = np.random.default_rng(0)
    field = ClosedFormField.create(jax.random.key(0), dim, width=min(max(2 * dim, 64), 128))
    field = jax.tree.map(lambda x: x + 0.01 * rng.normal(size=x.shape).astype(x.dtype), field)
    points = rng.normal(size=(256 if dim < 100 else 32, dim)).astype(np.float32)
    times = np.linspace(0, 1, 32 if dim < 100 else 4, dtype=np.float32)

    def seconds(kind: Divergence) -> float:
        @jax.jit
        def solve_like(field: ClosedFormField, points: jax.Array) -> Any:
            dynamics = jax.vmap(dynamics_of(field, kind), (None, 0))

            def euler(x: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
                velocity, divergence = dynamics(time, x)
                return x + velocity / len(times), divergence

            return jax.lax.scan(euler, points, times)

        timings = []
        for _ in range(4):
            started = time.perf_counter()
            jax.block_until_ready(solve_like(field, points))
            timings.append(time.perf_counter() - started)
        return float(np.median(timings[1:])) / len(times) / len(points)

    return {"closed_form_seconds": seconds("exact"), "autodiff_seconds": seconds("autodiff")}


def _discrepancies(draws: int) -> dict[str, float]:
    import jax

    import blackjax_mfm as bm

    target = bm.targets.four_modes()
    x, y = (target.sample(jax.random.key(seed), draws) for seed in range(2))
    started = time.perf_counter()
    values = {
        "ksd_u": bm.diagnostics.ksd(target.logdensity_fn, x).u,
        "mmd": bm.diagnostics.mmd(x, y),
    }
    return values | {"seconds": time.perf_counter() - started}
