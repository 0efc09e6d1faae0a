"""Effect handlers that settle what a model's log density is."""

import copy
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro import distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from blackjax_mfm.interop.numpyro_model.sites import UNROLLED, Model, Site, children, layers


class Checked(Messenger):
    """Zero density for a parameter out of range. NumPyro's own check is skipped under `jit`."""

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        fn = site["fn"]
        for layer in layers(fn):
            if layer._validate_args is None:  # a trip through a pytree, as in `scan`, loses it
                del layer._validate_args

        def log_prob(value: Any, *intermediates: Any) -> Any:
            try:
                own = fn.log_prob(value, *intermediates)
            except jax.errors.TracerArrayConversionError:  # NumPy data against a traced bound
                own = fn.log_prob(jnp.asarray(value), *intermediates)
            # Far out, a Jacobian such as InverseGamma's underflows and leaves +inf.
            overflows = False if site["is_observed"] else own == jnp.inf
            return jnp.where(_is_valid(fn) & jnp.logical_not(overflows), own, -jnp.inf)

        set_log_prob(site, log_prob)


class Without(Messenger):
    """The sites in `names` keep their values and add nothing to the density."""

    def __init__(self, model: Model, names: Collection[str]) -> None:
        super().__init__(model)
        self.names = names

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"].replace(UNROLLED, "") in self.names:
            fn = site["fn"]
            set_log_prob(site, lambda *x: jnp.zeros_like(fn.log_prob(*x)))


class FixedKey(Messenger):
    """`numpyro.prng_key()` gives what it gives in NumPyro's potential, in every replay."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "prng_key" and site["value"] is None:
            site["value"] = jax.random.key(0)


def set_log_prob(site: Site, log_prob: Any) -> None:
    site["fn"] = copy.copy(site["fn"])  # the original may be the user's own object
    site["fn"].log_prob = log_prob


def _is_valid(fn: Any) -> Bool[Array, "..."]:
    """By batch element, so that masks and enumeration apply to it as they do to `log_prob`."""
    parts = [_per_batch(_is_valid(c), len(c.batch_shape), fn) for c in children(fn)]
    if fn._validate_args:
        for name, constraint in fn.arg_constraints.items():
            if (value := vars(fn).get(name)) is not None:
                parts.append(_is_in_range(constraint, value))
    # Where a parameter's shape is not the batch's, one bad entry rules out all.
    parts = [part if _fits(part, fn.batch_shape) else jnp.all(part) for part in parts]
    valid = functools.reduce(jnp.logical_and, parts, jnp.array(True))
    return valid | jnp.logical_not(fn._mask) if isinstance(fn, dist.MaskedDistribution) else valid


def _per_batch(valid: Any, ndim: int, parent: Any) -> Any:
    """Reduce the child's batch axes that `parent` takes as its event or its components."""
    extra = min(max(ndim - len(parent.batch_shape), 0), jnp.ndim(valid))
    return jnp.all(valid, axis=tuple(range(-extra, 0)))


def _fits(part: Any, shape: tuple[int, ...]) -> bool:
    sizes = zip(jnp.shape(part)[::-1], shape[::-1], strict=False)
    return jnp.ndim(part) <= len(shape) and all(size in (1, full) for size, full in sizes)


def _is_in_range(constraint: Any, value: Any) -> Any:
    """Only inequalities: rounding alone can fail a test of symmetry or of a unit sum.

    A matrix that is not positive definite gives NaN in any case.
    """
    if constraint is constraints.simplex:
        return jnp.all(value >= 0, axis=-1)
    inner = constraint
    while isinstance(inner, constraints.independent):
        inner = inner.base_constraint
    is_range = hasattr(inner, "lower_bound") or hasattr(inner, "upper_bound")
    return constraint(value) if is_range and not inner.is_discrete else True
