"""`sample_likelihood`: join a likelihood and a prior, and restate the result in their terms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.checks import check_key
from blackjax_mfm.interop.priors.cube import cube_prior
from blackjax_mfm.interop.priors.named import named_prior
from blackjax_mfm.interop.priors.prior import Prior
from blackjax_mfm.problem import PythonDensity, from_numpy
from blackjax_mfm.sampling import Best, Result, sample


def sample_likelihood(
    key: PRNGKeyArray,
    log_likelihood: Callable[[Any], Any],
    prior: Mapping[str, Any] | Callable[[Any], Any],
    *,
    dim: int | None = None,
    periodic: Any = None,
    vectorized: bool = False,
    pool: Any = None,
    has_aux: bool = False,
    **options: Any,
) -> Result:
    """`sample` for a likelihood and a normalised prior, with its options.

    `prior` is a dict of SciPy or NumPyro distributions and fixed numbers; or, with `dim`, a
    transform of the unit cube. A likelihood that returns a JAX array is compiled. Any other is
    called as by `from_numpy`, with `vectorized` and `pool`, and the run is then in float64.
    """
    check_key(key)
    if not callable(log_likelihood):
        raise TypeError(f"log_likelihood must be a function, got {log_likelihood!r}")
    if options.pop("bounds", None) is not None:
        raise TypeError("the prior sets the bounds. Truncate it, so that it stays normalised.")
    python = log_likelihood if isinstance(log_likelihood, PythonDensity) else None
    if vectorized or pool is not None:
        if python:
            raise TypeError("pass vectorized and pool to from_numpy, or leave from_numpy out")
        python = from_numpy(log_likelihood, vectorized=vectorized, pool=pool)
    arguments = prior, dim, periodic, bool(python and python.function.vectorized)
    if python is None and _is_jax(log_likelihood, stated := _prior_of(*arguments)):
        density = _joined(log_likelihood, stated)
        return _run(key, density, stated, has_aux=has_aux, **options)
    probes = int(python is None)  # calls by `_is_jax`, which count like any other
    if isinstance(limit := options.get("max_evaluations"), int | np.integer) and limit > 1:
        options["max_evaluations"] = limit - probes
    with jax.enable_x64():
        stated, function = _prior_of(*arguments), (python or from_numpy(log_likelihood)).function
        density = PythonDensity(replace(function, argument_of=stated.complete), stated.constrain)
        result = _run(key, density, stated, has_aux=has_aux, **options)
    calls = result._measurements.logdensity_evaluations + probes
    return replace(
        result, _measurements=result._measurements._replace(logdensity_evaluations=calls)
    )


def _prior_of(prior: Any, dim: int | None, periodic: Any, vectorized: bool) -> Prior:
    if isinstance(prior, Mapping):
        if dim is not None:
            raise TypeError("dim is for a transform of the unit cube; a dict has its own")
        return named_prior(prior, periodic)
    if not callable(prior) or hasattr(prior, "log_prob") or hasattr(prior, "rvs"):
        raise TypeError(
            "prior must be a dict of distributions, or with dim a transform of the unit cube; "
            f"got {prior!r}"
        )
    return cube_prior(prior, dim, periodic, vectorized)


def _is_jax(log_likelihood: Any, prior: Prior) -> bool:
    """NumPy goes in first: a Python function that catches its errors would trace to nonsense."""
    values = jax.tree.map(lambda x: np.array(x, float)[()], prior.constrain(prior.start)[0])
    with np.errstate(all="ignore"):
        returned = log_likelihood(prior.complete(values))
    if not isinstance(returned[0] if isinstance(returned, tuple) else returned, jax.Array):
        return False
    try:
        jax.eval_shape(lambda x: log_likelihood(prior.complete(prior.constrain(x)[0])), prior.start)
    except (TypeError, jax.errors.JAXIndexError):
        return False
    return True


def _joined(log_likelihood: Any, prior: Prior) -> Any:
    def logdensity_fn(position: PyTree) -> Any:
        values, log_prior = prior.constrain(position)
        returned = log_likelihood(prior.complete(values))
        if isinstance(returned, tuple):  # `sample` judges whether it should be
            return returned[0] + log_prior, *returned[1:]
        return returned + log_prior

    return logdensity_fn


def _run(key: PRNGKeyArray, logdensity_fn: Any, prior: Prior, **options: Any) -> Result:
    options |= {"bounds": prior.bounds, "periodic": prior.periodic}
    options["base"] = options.get("base") or prior.base
    result = sample(key, logdensity_fn, prior.start, **options)

    shape, positions = result.sample_stats["lp"].shape, jax.device_get(result.samples)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), positions)
    samples = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), prior.restate(rows))
    peaks = prior.restate(result._peaks.positions)
    return replace(
        result,
        samples=samples,
        # The last of the peaks is the best point.
        best=Best(jax.tree.map(lambda leaf: leaf[-1], peaks), result.best.logdensity),
        _positions=positions,
        _peaks=result._peaks._replace(positions=peaks),
        _periods=prior.restate_periods(result._periods),
        _observed={},  # as for a model, so that the summary leaves out what is fixed
    )
