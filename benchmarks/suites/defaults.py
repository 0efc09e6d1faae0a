"""`adaptation`, then `mfm` in the user's own loop, with default options."""

import time
from typing import Any

from benchmarks import results

CASES = [
    {"target": target, "seed": seed}
    for seed in range(3)
    for target in ("4-mode", "many-well", "allen-cahn")
]


def run(case: results.Case) -> dict[str, Any]:
    import jax
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks import flow_quality
    from benchmarks.compilation import compilation_seconds
    from benchmarks.process import seconds_since_start

    target = bm.targets.BY_NAME[case["target"]]()
    warmup_key, run_key, score_key = jax.random.split(jax.random.key(case["seed"]), 3)
    started = time.perf_counter()
    with compilation_seconds() as compilation:
        warmup = bm.adaptation(target.logdensity_fn)
        (state, parameters), _ = warmup.run(warmup_key, np.zeros(target.dim))
    adaptation_seconds = time.perf_counter() - started
    step = jax.vmap(bm.mfm(target.logdensity_fn, **parameters).step)

    def advance(state: Any, keys: jax.Array) -> tuple[Any, Any]:
        state, _ = step(keys, state)
        return state, (state.position, state.logdensity)

    _, (draws, logdensities) = jax.lax.scan(advance, state, jax.random.split(run_key, (100, 256)))
    draws, seconds = np.asarray(draws), seconds_since_start()
    return {
        "seconds": seconds,
        "adaptation_seconds": adaptation_seconds,
        **compilation,
        "weight_error": np.abs(target.estimate_weights(draws) - target.mode_weights).max(),
        "chain_mean_logdensity": logdensities.mean(),
        **flow_quality.measure(score_key, case["target"], target, parameters["flow"]),
    }
