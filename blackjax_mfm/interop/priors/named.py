"""A prior that is a dict of independent distributions and fixed numbers."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import Scalar
from blackjax_mfm.interop.priors import of_scipy
from blackjax_mfm.interop.priors.prior import Factor, Prior
from blackjax_mfm.problem import ModelPrior, periodic_mask, space_of

Values = dict[str, Any]


def named_prior(given: Mapping[str, Any], periodic: Any) -> Prior:
    for name in given:
        if not isinstance(name, str):
            raise TypeError(f"the keys of prior must be names, got {name!r}")
    fixed = {name: value for name, value in given.items() if _is_number(value)}
    factors = {name: _factor_of(name, x) for name, x in given.items() if name not in fixed}
    if not factors:
        raise ValueError("prior must hold at least one distribution")

    def constrain(position: Values) -> tuple[Values, Scalar]:
        pairs = {name: factor.constrain(position[name]) for name, factor in factors.items()}
        return {name: pair[0] for name, pair in pairs.items()}, sum(x[1] for x in pairs.values())

    def draw(key: PRNGKeyArray) -> Values:
        keys = jax.random.split(key, len(factors))
        return {name: factors[name].draw(own) for name, own in zip(factors, keys, strict=True)}

    def restate(positions: Values) -> Values:
        values = jax.device_get(jax.vmap(constrain)(positions)[0])
        count = len(jax.tree.leaves(values)[0])
        return values | {name: np.full((count, *np.shape(x)), x) for name, x in fixed.items()}

    start = {name: _typical(factor) for name, factor in factors.items()}
    space = space_of(start)
    is_periodic = periodic_mask(space, [name for name in factors if factors[name].is_circular])
    is_periodic |= periodic_mask(space, False if periodic is None else periodic)
    is_uniform = all(factor.is_uniform for factor in factors.values())
    return Prior(
        start=start,
        bounds=({k: x.lower for k, x in factors.items()}, {k: x.upper for k, x in factors.items()}),
        periodic=space.unflatten(is_periodic, bool),
        base=None if is_uniform else ModelPrior(lambda position: constrain(position)[1], draw),
        constrain=constrain,
        complete=lambda values: dict(given) | values,
        restate=restate,
        restate_periods=lambda periods: periods,
    )


def _is_number(value: Any) -> bool:
    """Or an array of them. Not a pair, which may be meant as an interval."""
    return isinstance(value, int | float | np.number | np.ndarray | jax.Array)


def _factor_of(name: str, distribution: Any) -> Factor:
    if any(kind.__module__.startswith("numpyro") for kind in type(distribution).__mro__):
        from blackjax_mfm.interop.priors import of_numpyro

        return of_numpyro.factor_of(name, distribution)
    return of_scipy.factor_of(name, distribution)


def _typical(factor: Factor) -> Any:
    """Strictly inside the bounds, onto which a very skewed prior's draws may round."""
    draws = np.asarray(factor.draws, jax.dtypes.canonicalize_dtype(float))
    is_inside = (draws > factor.lower) & (draws < factor.upper)
    return np.nanmedian(np.where(is_inside, draws, np.nan), axis=0)
