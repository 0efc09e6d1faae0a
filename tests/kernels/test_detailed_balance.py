"""Each kernel's real step, with its random draw pinned, against densities from the Jacobian."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.mala import MALAState
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t
from support import bumpy_logdensity as logdensity
from support import flipped, image_and_log_volume, random_flow, z_scores

import blackjax_mfm as bm
from blackjax_mfm.kernels import metropolis

pytestmark = pytest.mark.usefixtures("x64")

cases = st.tuples(st.integers(0, 10**6), st.sampled_from([1, 2, 5]))
step_sizes, tail_weights = st.floats(0.3, 1.0), st.sampled_from([0.0, 0.1, 0.7])

# name: (build the kernel, mean and sd of its proposal in reference space, its Cauchy share)
KERNELS = {
    "rwmh": (lambda f, q, s, t: bm.flow_rwmh(f, q, s), lambda z, s, t: (z, s, 0)),
    "imh": (lambda f, q, s, t: bm.flow_imh(f, q, t), lambda z, s, t: (0 * z, 1, t)),
    "pcn": (
        lambda f, q, s, t: bm.flow_pcn(f, q, s, t),
        lambda z, s, t: (z * (1 - s**2) ** 0.5, s, t),
    ),
}


def scene(seed, dim, count):
    rng = np.random.default_rng(seed)
    flow, shape, zs = (
        random_flow(seed, dim),
        rng.normal(size=(3, dim)),
        rng.normal(size=(count, dim)),
    )
    xs, volumes = zip(*(image_and_log_volume(flow, z) for z in zs), strict=True)
    return flow, shape, zs, xs, np.array(volumes), np.array([logdensity(shape, x) for x in xs])


def pinned_acceptance(name, flow, shape, x, proposed_z, step_size, tail_weight):
    # The step runs eagerly, around solves that are compiled once for all kernels and examples.
    kernel = KERNELS[name][0](functools.partial(logdensity, shape), flow, step_size, tail_weight)
    with mock.patch.object(metropolis.ReferenceProposal, "from_normals", return_value=proposed_z):
        return kernel.step(jax.random.key(0), plain_state(kernel, x))[1].acceptance_rate


def plain_state(kernel, x):
    return MALAState(*kernel.init(x)[:3])


def metropolis_imbalance(name, case, step_size, tail_weight, tamper=lambda flow: flow):
    flow, shape, zs, xs, volumes, targets = scene(*case, 2)

    def log_flux(i, j):
        mean, scale, share = KERNELS[name][1](zs[i], step_size, tail_weight)
        parts = [multivariate_normal(mean, scale**2), multivariate_t(0 * mean, df=1)]
        log_proposal = logsumexp([part.logpdf(zs[j]) for part in parts], b=[1 - share, share])
        rate = pinned_acceptance(
            name, tamper(flow), shape, xs[i], jnp.asarray(zs[j]), step_size, tail_weight
        )
        return targets[i] + log_proposal - volumes[j] + np.log(rate), rate

    (there, first), (back, second) = log_flux(0, 1), log_flux(1, 0)
    # Balance alone would allow a kernel that rejects more than it must.
    return abs(there - back) + abs(1 - max(first, second))


def cis_imbalance(case, tamper=lambda flow: flow):
    flow, shape, zs, xs, volumes, targets = scene(*case, 3)
    log_proposals = multivariate_normal(np.zeros(case[1])).logpdf(zs) - volumes
    log_weights = targets - log_proposals

    def selection(order):
        kernel = bm.flow_cis(functools.partial(logdensity, shape), tamper(flow), num_proposals=2)
        with (
            mock.patch("jax.random.normal", return_value=jnp.asarray(zs[order[1:]])),
            mock.patch("jax.random.categorical", return_value=jnp.array(1)) as choose,
        ):
            state, _ = kernel.step(jax.random.key(0), plain_state(kernel, xs[order[0]]))
        np.testing.assert_allclose(state.position, xs[order[1]])
        gradient = jax.grad(logdensity, argnums=1)(shape, xs[order[1]])
        np.testing.assert_allclose(state.logdensity_grad, gradient)
        return np.asarray(choose.call_args.args[1])

    out, back = selection([0, 1, 2]), selection([1, 0, 2])
    weights_error = np.abs(out - (log_weights - logsumexp(log_weights))).max()
    flux_error = (targets[0] + log_proposals[1] + out[1]) - (
        targets[1] + log_proposals[0] + back[1]
    )
    return weights_error, abs(flux_error)


@pytest.mark.parametrize("name", KERNELS)
@settings(max_examples=25)
@given(cases, step_sizes, tail_weights)
def test_metropolis_kernels_balance(name, case, step_size, tail_weight):
    assert metropolis_imbalance(name, case, step_size, tail_weight) < 1e-3


@pytest.mark.slow
@settings(max_examples=25)
@given(cases)
def test_cis_selects_by_importance_weight_and_is_reversible(case):
    assert max(cis_imbalance(case)) < 1e-3


@pytest.mark.parametrize("name", KERNELS)
def test_flipped_log_determinant_breaks_metropolis_balance(name):
    assert metropolis_imbalance(name, (0, 2), 0.8, 0.1, flipped) > 0.1


def test_flipped_log_determinant_breaks_cis():
    assert min(cis_imbalance((0, 2), flipped)) > 0.1


@pytest.mark.parametrize("tail_weight", [0.0, 0.3])
def test_proposals_follow_their_stated_density(tail_weight):
    proposal, start = metropolis.ReferenceProposal(0.6, 0.8, tail_weight), jnp.array([1.0, -2.0])
    ends = proposal.from_normals(jax.random.normal(jax.random.key(0), (20_000, 4)), start)
    # Importance weights towards any narrower density average one.
    log_weights = multivariate_normal(0.6 * start, 0.5).logpdf(ends)
    log_weights -= jax.vmap(proposal.log_prob, (None, 0))(start, ends)
    assert abs(z_scores(np.exp(log_weights), 1)) < 4
