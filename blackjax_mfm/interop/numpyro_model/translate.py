"""From a NumPyro model to a `Translation`."""

import functools

import numpy as np
import numpyro
from jaxtyping import PRNGKeyArray
from numpyro import handlers
from numpyro.infer import init_to_uniform, util

from blackjax_mfm.base import HostArray, numpy_rng
from blackjax_mfm.interop.numpyro_model import prior, sites
from blackjax_mfm.interop.numpyro_model.angles import angles, with_angles
from blackjax_mfm.interop.numpyro_model.dimensions import dimensions, full_shape
from blackjax_mfm.interop.numpyro_model.discrete_draws import discrete_sampler
from blackjax_mfm.interop.numpyro_model.enumeration import check_enumerable, marginal_density
from blackjax_mfm.interop.numpyro_model.handlers import Checked, FixedKey
from blackjax_mfm.interop.numpyro_model.sites import Model, Trace
from blackjax_mfm.interop.translation import START_RADIUS, Translation, Variables, find_start


def translate(key: PRNGKeyArray, model: Model) -> Translation:
    # The first point is arbitrary, so a parameter that is out of range there is no error.
    with numpyro.validation_enabled(False):
        seeded = handlers.seed(FixedKey(model), key)
        guessed = handlers.substitute(seeded, substitute_fn=init_to_uniform)
        trace = handlers.trace(guessed).get_trace()
        _check(trace)
        held = {k: s["value"] for k, s in trace.items() if s["type"] in ("param", "mutable")}
        model = Checked(FixedKey(handlers.substitute(model, held)))
        dims = dimensions(model, trace)
    latent, discrete, observed = sites.latent(trace), sites.discrete(trace), sites.observed(trace)
    logdensity_fn = marginal_density(model, trace)
    rng = numpy_rng(key)
    guess = {name: _guess(site, rng) for name, site in latent.items() if name not in discrete}
    start = find_start(logdensity_fn, guess, rng)
    draw_discrete = discrete_sampler(key, model, trace, start)

    def postprocess(key: PRNGKeyArray, position: Variables) -> Variables:
        # Always a replay: any support may depend on other sites.
        drawn = draw_discrete(key, position)
        given, rest = with_angles(handlers.substitute(model, drawn), trace, position)
        return position | util.constrain_fn(given, (), {}, rest, return_deterministic=True) | drawn

    def log_likelihood(position: Variables, values: Variables) -> Variables:
        given = handlers.substitute(model, {name: values[name] for name in latent})
        replay = handlers.trace(given).get_trace()
        return {name: replay[name]["fn"].log_prob(replay[name]["value"]) for name in observed}

    return Translation(
        logdensity_fn=logdensity_fn,
        start=start,
        postprocess=postprocess,
        log_likelihood=log_likelihood,
        prior=functools.partial(prior.prior, key, model, trace),
        observed={
            name: np.array(np.broadcast_to(site["value"], full_shape(site)))
            for name, site in observed.items()
        },
        free={name: name for name in start},
        labels={"dims": dims},
        notes=prior.notes(trace),
        angles=angles(trace),
    )


def _check(trace: Trace) -> None:
    check_enumerable(trace)
    for name, site in sites.latent(trace).items():
        if isinstance(site["fn"], numpyro.distributions.Delta):
            raise ValueError(f"site {name!r} is a Delta; use numpyro.deterministic for it")
    if len(sites.latent(trace)) == len(sites.discrete(trace)):
        raise ValueError("the model has no continuous latent site to sample")
    # Enumeration sums over the wrong axes if a batch axis has no plate.
    util._validate_model(trace, plate_warning="error" if sites.discrete(trace) else "loose")


def _guess(site: sites.Site, rng: np.random.Generator) -> HostArray:
    shape = numpyro.distributions.biject_to(site["fn"].support).inverse_shape(site["value"].shape)
    return rng.uniform(-START_RADIUS, START_RADIUS, shape).astype(site["value"].dtype)
