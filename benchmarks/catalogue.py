"""Many small NumPyro fits in a loop, each to data that were simulated from the prior."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from scipy import stats

import blackjax_mfm as bm

_TIMES = np.linspace(0, 3, 11)
_PRIORS = {
    "height": dist.Normal(1, 1),
    "floor": dist.Normal(0, 1),
    "rate": dist.LogNormal(0, 0.5),
    "noise": dist.LogNormal(-1.5, 0.5),
}


def model(data: Any = None) -> None:
    p = {name: numpyro.sample(name, prior) for name, prior in _PRIORS.items()}
    curve = p["height"] * jnp.exp(-p["rate"] * _TIMES) + p["floor"]
    numpyro.sample("data", dist.Normal(curve, p["noise"]), obs=data)


def fit(index: int, **options: Any) -> dict[str, Any]:
    """The rank of each true value is the share of the draws that lie below it."""
    data_key, key = jax.random.split(jax.random.key(index))
    truth = numpyro.handlers.trace(numpyro.handlers.seed(model, data_key)).get_trace()
    data, started = np.asarray(truth["data"]["value"]), time.process_time()
    with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
        result = bm.interop.sample_numpyro(key, model, (data,), progress=False, **options)
    return {
        "cpu_seconds": time.process_time() - started,
        "evaluations": result._measurements.logdensity_evaluations,
        "has_warned": bool(result.warnings),
        "ranks": [float(np.mean(result.samples[x] < truth[x]["value"])) for x in _PRIORS],
    }


def uniformity(fits: list[dict[str, Any]]) -> list[float]:
    """For each parameter, the p-value of Kolmogorov and Smirnov's test of its ranks."""
    ranks = np.array([fit["ranks"] for fit in fits])
    return [float(stats.kstest(column, "uniform").pvalue) for column in ranks.T]
