"""Circular sites. Their position is the angle itself, which NumPyro would stretch over the line."""

from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints

from blackjax_mfm.interop.numpyro_model.sites import Model, Site, Trace, has_layer, latent
from blackjax_mfm.interop.translation import Variables

_UNWRAPPED = "_unwrapped"  # `CircularReparam` draws this site, and wraps it into the user's


def angles(trace: Trace) -> dict[str, list[str]]:
    """The latent sites that are angles, each with the sites that report it."""
    own = {name: [name] for name, site in latent(trace).items() if _is_circular(site)}
    return own | {name: [name, name.removesuffix(_UNWRAPPED)] for name in unwrapped(trace)}


def unwrapped(trace: Trace) -> Trace:
    return {
        name: site
        for name, site in latent(trace).items()
        if name.endswith(_UNWRAPPED)
        and f"{name.removesuffix(_UNWRAPPED)}_factor" in trace
        and has_layer(site["fn"], dist.ImproperUniform)
    }


def with_angles(model: Model, trace: Trace, position: Variables) -> tuple[Model, Variables]:
    """The model with its angles held, and the rest of the position, for NumPyro to transform."""
    held = {name: position[name] for name in angles(trace)}
    rest = {name: value for name, value in position.items() if name not in held}
    return handlers.substitute(model, held) if held else model, rest


def _is_circular(site: Site) -> bool:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.circular))
