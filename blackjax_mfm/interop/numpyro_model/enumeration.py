"""A model's log density, with the discrete sites that NumPyro can enumerate summed out."""

import numpy as np
from numpyro.infer import util

from blackjax_mfm.base import LogDensityFn, Scalar
from blackjax_mfm.checks import require
from blackjax_mfm.interop.numpyro_model.angles import with_angles
from blackjax_mfm.interop.numpyro_model.sites import Model, Site, Trace, discrete
from blackjax_mfm.interop.translation import Variables


def marginal_density(model: Model, trace: Trace) -> LogDensityFn:
    enumerates = bool(discrete(trace))
    if enumerates:
        from numpyro.contrib.funsor import config_enumerate, enum

        model = enum(config_enumerate(model), -util._guess_max_plate_nesting(trace) - 1)

    def logdensity_fn(position: Variables) -> Scalar:
        given, rest = with_angles(model, trace, position)
        return -util.potential_energy(given, (), {}, rest, enum=enumerates)

    return logdensity_fn


def check_enumerable(trace: Trace) -> None:
    for name, site in discrete(trace).items():
        if reason := _obstacle(site):
            raise ValueError(
                f"site {name!r} is discrete, and cannot be enumerated: {reason}. Marginalise it: "
                "draw an index from a Categorical over its likely values, use a mixture "
                "distribution, or add the logsumexp over its values with numpyro.factor."
            )
        require("funsor", extra="numpyro")


def _obstacle(site: Site) -> str | None:
    if not site["fn"].has_enumerate_support:
        return "its distribution lists no finite set of scalar values"
    if site["infer"].get("enumerate", "parallel") != "parallel":
        return "it is not marked for parallel enumeration"
    try:
        values = np.ravel(site["fn"].enumerate_support(expand=False))
    except NotImplementedError:
        return "its elements have different ranges"
    # NumPyro sums over 0, 1, 2, ... whatever the support is.
    return None if (values == np.arange(len(values))).all() else "its values do not start at 0"
