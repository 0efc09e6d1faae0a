"""Random flows, and comparisons in standard errors."""

import contextlib
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from blackjax_mfm import Flow, flows
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring


def jittered(tree, rng, scale):
    return jax.tree.map(lambda x: x + (scale * rng.normal(size=x.shape)).astype(x.dtype), tree)


def random_field(seed, dim, scale=0.1):
    field = flows.ClosedFormField.create(jax.random.key(seed), dim, width=8)
    return jittered(field, np.random.default_rng(seed), scale)


def random_mixture_field(seed, dim, path=None):
    rng = np.random.default_rng(seed)
    shapes = [(3,), (3, dim), (3, dim), (3, dim, dim)]
    weights, *arrays = (
        jnp.asarray(s * rng.normal(size=n)) for s, n in zip([1, 1, 0.3, 1], shapes, strict=True)
    )
    return MixtureField(
        Mixture(weights[:, None], *arrays), path or flows.VariancePreserving(-0.5, 0.2)
    )


def random_marginal_field(seed, dim, path=None):
    parts = np.random.default_rng(seed).normal(size=(3, 3, dim)) * np.c_[[1, 1, 0.3]][..., None]
    return MixtureField(Mixture(*jnp.asarray(parts)), path or flows.VariancePreserving(-0.5, 0.2))


def random_grouped_field(seed, dim):
    both = random_marginal_field(seed, 2 * dim).mixture
    parts = jax.nn.log_softmax(both.log_weights, axis=0), both.means, both.log_scales
    groups = flows.GroupedMarginals(*parts, group_log_weights=jnp.log(jnp.array([0.3, 0.7])))
    return MixtureField(groups, flows.VariancePreserving(-0.5, 0.2))


def random_whitening(seed, dim):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(dim, dim)) / np.sqrt(dim)
    whitening = flows.Whitening.from_moments(rng.normal(size=dim), factor @ factor.T + np.eye(dim))
    weights = (0.2 * rng.normal(size=shape) for shape in [dim, (dim, dim), (dim, dim), dim, dim])
    layer = NonCentring(np.arange(dim) % 2 == 1, *weights)
    axes = np.eye(dim) + 0.2 * rng.normal(size=(dim, dim)) / np.sqrt(dim)
    return dataclasses.replace(whitening, noncentring=layer, axes=axes.astype(whitening.mean.dtype))


def random_flow(seed, dim, num_steps=48):
    """Every part of a default flow, none of them trivial."""
    return Flow.create(
        np.zeros(dim),
        random_mixture_field(seed, dim),
        random_field(seed, dim),
        whitening=random_whitening(seed, dim),
        solver=flows.FixedSteps(num_steps),
    )


class FlippedFlow(Flow):
    """The classic mistake: the log-determinant with the wrong sign."""

    def transport(self, point, backward, key=None):
        end, log_det = Flow.transport(self, point, backward, key)
        return end, -log_det


def flipped(flow):
    return FlippedFlow(flow.space, flow.whitening, flow.fields, flow.solver)


def z_scores(values, exact):
    """`values` are independent along the first axis; chains are averaged over their draws."""
    values = np.asarray(values, float)
    return (values.mean(axis=0) - exact) / (values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def assert_expectation(values, exact, limit=4.5):
    """`values` are shaped (chain, draw, ...). The chains' spread gives the standard error."""
    z = z_scores(np.asarray(values, float).mean(axis=1), exact)
    assert np.abs(z).max() < limit, z


def assert_evidence(result, exact, largest_error=0.02):
    assert result.log_evidence_error < largest_error
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_error


@contextlib.contextmanager
def recorded_compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def problem_of(logdensity_fn, position, **options):
    return Job.of(logdensity_fn, position, resolve(options))


def bumpy_logdensity(shape, x):
    return jax.nn.logsumexp(-((x - shape[:2]) ** 2).sum(axis=1) / 4) + jnp.sin(x @ shape[2])


@eqx.filter_jit
def image_and_log_volume(flow, z):
    """The volume comes from the Jacobian of the whole map, not from the flow's own integral."""
    jacobian, x = jax.jacfwd(lambda z: (flow.forward(z)[0],) * 2, has_aux=True)(z)
    return x, jnp.linalg.slogdet(jacobian)[1]
