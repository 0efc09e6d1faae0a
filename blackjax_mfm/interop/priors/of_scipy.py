"""A frozen SciPy distribution, which JAX reaches through a call to the host."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import HostArray, Scalar
from blackjax_mfm.interop.priors.prior import DISCRETE, FEW_DRAWS, IMPROPER, Factor, refusal
from blackjax_mfm.problem import call_quickly

_JOINT = "multivariate_normal_frozen", "multivariate_t_frozen"  # whose support is everything
_STEP = 1e-5  # of a difference, over the nearer of the spread and the bound
_SEEDS = 4  # floats, from a key, that seed NumPy


def factor_of(name: str, frozen: Any) -> Factor:
    if hasattr(frozen, "logpmf"):
        raise refusal(name, DISCRETE)
    is_joint = type(frozen).__name__ in _JOINT
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if not (is_joint or family):
        raise TypeError(
            f"the prior of {name!r} must be a frozen univariate distribution such as "
            "scipy.stats.norm(0, 1), a multivariate normal or t, a NumPyro distribution, or a "
            f"number; got {frozen!r}"
        )
    with np.errstate(all="ignore"):
        lower, upper = _support(frozen, is_joint)
        if not (is_joint or np.allclose(frozen.cdf(upper) - frozen.cdf(lower), 1)):
            raise refusal(name, IMPROPER)
        sampler = _Sampler(frozen, np.shape(lower), is_joint)
        draws = sampler(np.zeros((FEW_DRAWS, 1))).reshape(FEW_DRAWS, *sampler.shape)
        spread = np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0))
    if not np.isfinite(spread).all():
        raise refusal(name, IMPROPER)
    density = _Density(sampler, lower, upper, spread)

    def constrain(x: Any) -> tuple[Any, Scalar]:
        if family == "uniform":
            return x, -float(np.log(upper - lower).sum())
        flat = jnp.ravel(x)
        answer = call_quickly(density, flat, 1 + len(flat))
        return x, answer[0] + answer[1:] @ (flat - jax.lax.stop_gradient(flat))

    def draw(key: PRNGKeyArray) -> Any:
        seeds = jax.random.uniform(key, (_SEEDS,))
        return call_quickly(sampler, seeds, np.size(lower)).reshape(sampler.shape)

    return Factor(draws, lower, upper, family == "vonmises", family == "uniform", constrain, draw)


def _support(frozen: Any, is_joint: bool) -> tuple[HostArray, HostArray]:
    if is_joint:
        return np.full(frozen.dim, -np.inf), np.full(frozen.dim, np.inf)
    lower, upper = np.broadcast_arrays(*frozen.support(), *frozen.args, *frozen.kwds.values())[:2]
    if frozen.dist.name == "vonmises":  # which SciPy repeats along the whole line
        return np.full(lower.shape, -np.pi), np.full(upper.shape, np.pi)
    return lower, upper


# Both are equal for one frozen distribution, so that later fits with it compile nothing.
@dataclass(frozen=True)
class _Sampler:
    frozen: Any
    shape: tuple[int, ...]
    is_joint: bool

    def __call__(self, seeds: HostArray) -> HostArray:
        rng = np.random.default_rng(seeds.view(np.uint32).ravel())
        size = len(seeds) if self.is_joint else (len(seeds), *self.shape)
        return np.reshape(self.frozen.rvs(size=size, random_state=rng), (len(seeds), -1))


@dataclass(frozen=True)
class _Density:
    """Its log, and the gradient of that by central differences, whose error cannot bias a move."""

    of: _Sampler
    lower: HostArray = field(compare=False)
    upper: HostArray = field(compare=False)
    spread: HostArray = field(compare=False)

    def __call__(self, rows: HostArray) -> HostArray:
        logpdf, points = self.of.frozen.logpdf, np.nan_to_num(rows).reshape(-1, *self.of.shape)
        steps = _STEP * np.minimum(points - self.lower, self.upper - points).clip(max=self.spread)
        if self.of.is_joint:
            offsets = steps[:, None] * np.eye(rows.shape[1])
            below, above = logpdf(points[:, None] - offsets), logpdf(points[:, None] + offsets)
            values = logpdf(points)
        else:
            below, values, above = logpdf(np.stack([points - steps, points, points + steps]))
        slopes = np.reshape(above - below, rows.shape) / (2 * steps.reshape(rows.shape))
        slopes = np.where(np.abs(slopes) < np.finfo(np.float32).max, slopes, 0)
        return np.column_stack([np.reshape(values, (len(rows), -1)).sum(axis=1), slopes])
