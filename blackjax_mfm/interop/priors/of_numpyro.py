"""A NumPyro distribution: on its own scale if its support is a box, or else unconstrained."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from blackjax_mfm.base import Scalar
from blackjax_mfm.interop.numpyro_model import sites
from blackjax_mfm.interop.numpyro_model.prior import has_atoms, is_masked
from blackjax_mfm.interop.priors.prior import DISCRETE, FEW_DRAWS, IMPROPER, Factor, refusal


def factor_of(name: str, fn: dist.Distribution) -> Factor:
    if not isinstance(fn, dist.Distribution):
        raise TypeError(f"the prior of {name!r} must be a distribution with its parameters: {fn!r}")
    if fn.support.is_discrete or has_atoms(fn) or sites.has_layer(fn, dist.Delta):
        raise refusal(name, DISCRETE)
    if sites.has_layer(fn, dist.ImproperUniform) or is_masked(fn):
        raise refusal(name, IMPROPER)
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_box = not support.event_dim
    bijection = transforms.IdentityTransform() if is_box else dist.biject_to(fn.support)

    def constrain(x: Any) -> tuple[Any, Scalar]:
        value = bijection(x)
        return value, fn.log_prob(value).sum() + bijection.log_abs_det_jacobian(x, value).sum()

    def draw(key: PRNGKeyArray) -> Any:
        return bijection.inv(fn.sample(key))

    try:
        draws = np.asarray(jax.vmap(draw)(jax.random.split(jax.random.key(0), FEW_DRAWS)))
    except NotImplementedError:
        raise refusal(name, "cannot be drawn from. Use sample_numpyro for it.") from None
    if not np.isfinite(np.median(draws, axis=0)).all():
        raise refusal(name, IMPROPER)
    box = support if is_box else None
    lower, upper = getattr(box, "lower_bound", -np.inf), getattr(box, "upper_bound", np.inf)
    is_circular = support is constraints.circular
    return Factor(draws, lower, upper, is_circular, type(fn) is dist.Uniform, constrain, draw)
