"""How often a run loses a mode of a random Gaussian mixture whose widths are unequal."""

import warnings
from typing import Any

import numpy as np

from benchmarks import results

MIXTURES = 30
BUDGETS = (None, 900_000)  # under a million evaluations, a run spends less
SHAPES = ((8, 2), (8, 5), (12, 3))
CASES = [
    {"dim": dim, "modes": modes, "max_evaluations": budget}
    for dim, modes in SHAPES
    for budget in BUDGETS
]
_LOST = np.log(0.97)  # log Z is 0 where all the mass is found


def run(case: results.Case) -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import blackjax_mfm as bm

    def logdensity_fn(means: jax.Array, sds: jax.Array, x: jax.Array) -> jax.Array:
        components = jax.scipy.stats.norm.logpdf(x, means, sds[:, None]).sum(axis=1)
        return jax.nn.logsumexp(components) - np.log(len(sds))

    lost = warned = 0
    for seed in range(MIXTURES):
        rng = np.random.default_rng(seed)
        means = rng.uniform(-7, 7, (case["modes"], case["dim"]))
        sds = rng.uniform(0.2, 1, case["modes"])
        with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
            result = bm.sample(
                jax.random.key(seed),
                jax.tree_util.Partial(logdensity_fn, means, sds),
                np.zeros(case["dim"]),
                bounds=(-12, 12),
                max_evaluations=case["max_evaluations"],
            )
        is_lost = bool(result.log_evidence < _LOST)
        lost, warned = lost + is_lost, warned + (is_lost and bool(result.warnings))
    return {"lost": lost, "warned": warned}
