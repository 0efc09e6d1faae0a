"""A NumPyro model's prior over the unconstrained position."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import distributions as dist
from numpyro import handlers

from blackjax_mfm.base import Base, Scalar
from blackjax_mfm.interop.numpyro_model import sites
from blackjax_mfm.interop.numpyro_model.angles import angles, unwrapped
from blackjax_mfm.interop.numpyro_model.enumeration import marginal_density
from blackjax_mfm.interop.numpyro_model.handlers import Without
from blackjax_mfm.interop.numpyro_model.sites import Model, Site, Trace
from blackjax_mfm.interop.translation import TRIAL_DRAWS, Variables, is_supported, point_mass_note
from blackjax_mfm.problem import map_rows


def prior(key: PRNGKeyArray, model: Model, trace: Trace) -> Base | None:
    latent = sites.latent(trace)
    if notes(trace) or any(map(_is_reweighted, latent.values())):
        return None
    continuous = latent.keys() - sites.discrete(trace).keys()
    # `CircularReparam` turns a prior into a factor and leaves a flat site, which is drawn as such.
    flat, circular = unwrapped(trace), angles(trace)
    log_volume = np.log(2 * np.pi) * sum(np.size(site["value"]) for site in flat.values())
    unscaled = marginal_density(Without(model, trace.keys() - latent.keys()), trace)

    def logdensity_fn(position: Variables) -> Scalar:
        return unscaled(position) - float(log_volume)

    def sample_fn(key: PRNGKeyArray) -> Variables:
        turns = {}
        for name, site in flat.items():
            key, own = jax.random.split(key)
            turns[name] = jax.random.uniform(own, site["value"].shape, float, -np.pi, np.pi)
        drawn = handlers.trace(handlers.seed(handlers.substitute(model, turns), key)).get_trace()
        return {
            k: dist.biject_to(drawn[k]["fn"].support).inv(drawn[k]["value"])
            for k in continuous - circular.keys()
        } | {k: drawn[k]["value"] for k in circular}

    try:
        draws = map_rows(sample_fn, jax.random.split(key, TRIAL_DRAWS))
    except (NotImplementedError, ImportError):  # no sampler, or one that needs another package
        return None
    return Base(logdensity_fn, sample_fn) if is_supported(logdensity_fn, draws) else None


def notes(trace: Trace) -> list[str]:
    """Priors that are not densities."""
    return [
        point_mass_note(name)
        for name, site in sites.latent(trace).items()
        if not site["fn"].support.is_discrete and has_atoms(site["fn"])
    ]


def has_atoms(fn: dist.Distribution) -> bool:
    # By name, since these classes come and go between NumPyro's releases.
    kinds = " ".join(type(layer).__name__ for layer in sites.layers(fn))
    return any(word in kinds for word in ("Censored", "Hurdle", "ZeroInflated"))


def is_masked(fn: dist.Distribution) -> bool:
    return not all(np.all(getattr(layer, "_mask", True)) for layer in sites.layers(fn))


def _is_reweighted(site: Site) -> bool:
    """A scale or a mask changes the density and leaves the draws as they were."""
    return is_masked(site["fn"]) or not (site["scale"] is None or np.all(site["scale"] == 1))
