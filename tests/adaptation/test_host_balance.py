"""The move that a default `sample` makes, with its draws pinned, against independent densities."""

import dataclasses
import functools
from unittest import mock

import jax
import numpy as np
import pytest
from blackjax.mcmc.mala import MALAState
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t
from support import (
    bumpy_logdensity,
    image_and_log_volume,
    problem_of,
    random_marginal_field,
    random_mixture_field,
    random_whitening,
)

import blackjax_mfm as bm
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Turn
from blackjax_mfm.adaptation.moves import flow_moves
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.flows import mixture as mixtures
from blackjax_mfm.kernels.metropolis import ReferenceProposal

pytestmark = pytest.mark.usefixtures("x64")

cases = st.tuples(st.integers(0, 10**6), st.sampled_from([2, 5]), st.booleans())
step_sizes, tail_weights = st.floats(0.3, 1.0), st.sampled_from([0.0, 0.1, 0.7])


def imbalance(case, step_size, tail_weight, solves):
    """Two chains swap places, and the fluxes there and back must agree."""
    (seed, dim, is_marginals), rng = case, np.random.default_rng(case[0])
    target = functools.partial(bumpy_logdensity, rng.normal(size=(3, dim)))
    job = problem_of(target, np.zeros(dim), solver=bm.flows.FixedSteps(48) if solves else None)
    field = (random_marginal_field if is_marginals else random_mixture_field)(seed, dim)
    law = field.mixture.astype(float).joined()  # which normalises the weights
    law = law if is_marginals else dataclasses.replace(law, axes=np.linalg.qr(law.axes)[0])
    state, whitening, zs = (
        blank_with_base(job),
        random_whitening(seed, dim),
        rng.normal(size=(2, dim)),
    )
    model = dataclasses.replace(state.model, whitening=whitening).with_mixture(law)

    # Without a solve, a point has a component too: that of the way back is drawn by its share.
    law = law.with_wide_copies(tail_weight)
    picks = rng.integers(law.size, size=(2, law.log_weights.shape[1]))
    if solves:
        flow = model.frozen_flow(None, job.space)
        xs, volumes = map(np.array, zip(*(image_and_log_volume(flow, z) for z in zs), strict=True))
        log_shares = log_picks = np.zeros(2)
    else:
        parts = (through_components(law, whitening, z, k) for z, k in zip(zs, picks, strict=True))
        xs, volumes, log_shares, log_picks = map(np.array, zip(*parts, strict=True))

    chains = MALAState(xs, *jax.vmap(jax.value_and_grad(target))(xs))
    tuning = state.tuning._replace(flow_step_size=step_size, tail_weight=tail_weight)
    state = dataclasses.replace(state, model=model, chains=chains, tuning=tuning)
    uniforms = np.ones((3, *picks.shape))
    with (
        mock.patch.object(ReferenceProposal, "from_normals", return_value=zs[::-1]),
        mock.patch.object(mixtures, "pick", side_effect=[picks, picks[::-1]]),
        mock.patch("blackjax_mfm.adaptation.host_flow.HostShortcut._uniforms", lambda *_: uniforms),
    ):
        rates = flow_moves(state, Turn(state.seed, job, job.eager))[1].acceptance_rate

    def log_flux(i, j):
        near = multivariate_normal(zs[i] * (1 - step_size**2) ** 0.5, step_size**2).logpdf(zs[j])
        tail = multivariate_t(np.zeros(dim), df=1).logpdf(zs[j])
        log_proposal = logsumexp([near, tail], b=[1 - tail_weight, tail_weight]) - volumes[j]
        return target(xs[i]) + log_shares[i] + log_picks[j] + log_proposal + np.log(rates[i])

    return abs(log_flux(0, 1) - log_flux(1, 0)) + abs(1 - rates.max())


def through_components(law, whitening, z, picks):
    """The point, the map's log volume, and the log share and log weight of the components."""
    coordinates, blocks = np.arange(len(z)), np.arange(len(picks))
    turns = [np.eye(len(z))] * law.size if law.axes is None else law.axes

    def image(z):
        offset = np.exp(law.log_scales[picks, coordinates]) * z
        white = law.means[picks, coordinates] + turns[picks[0]] @ offset
        return whitening.colour(white)[0], white

    (x, white), jacobian = image(z), jax.jacfwd(lambda z: image(z)[0])(z)
    along = np.array([(white - mean) @ turn for mean, turn in zip(law.means, turns, strict=True)])
    terms = -((along * np.exp(-law.log_scales)) ** 2) / 2 - law.log_scales
    joint = law.log_weights + terms.reshape(law.size, len(picks), -1).sum(axis=2)
    log_share = (joint - logsumexp(joint, axis=0))[picks, blocks].sum()
    return x, np.linalg.slogdet(jacobian)[1], log_share, law.log_weights[picks, blocks].sum()


@pytest.mark.parametrize("solves", [False, pytest.param(True, marks=pytest.mark.slow)])
@settings(max_examples=15)
@given(cases, step_sizes, tail_weights)
def test_the_move_from_the_host_balances(solves, case, step_size, tail_weight):
    assert imbalance(case, step_size, tail_weight, solves) < 1e-3


def test_a_flipped_log_determinant_breaks_the_balance():
    def flipped(*args, transport=HostFlow.transport, **kwargs):
        ends, log_dets = transport(*args, **kwargs)
        return ends, -log_dets

    with mock.patch.object(HostFlow, "transport", flipped):
        assert imbalance((0, 2, False), 0.8, 0.1, solves=True) > 0.1
    with mock.patch.object(mixtures.Mixture, "_log_det", lambda *_: np.zeros(2)):
        assert imbalance((0, 2, False), 0.8, 0.1, solves=False) > 0.1
