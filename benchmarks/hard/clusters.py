"""Label switching: the posterior of a normal mixture has one mode for each order of its labels."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Float
from scipy.special import gammaln, logsumexp

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_share
from benchmarks.hard.quadrature import midpoints

MEAN_PRIOR_SD, LOG_SCALE_PRIOR_SD, CONCENTRATION = 25.0, 0.7, 2.0

Cluster = Float[np.ndarray, " rows"]


def labels(k: int = 5, seed: int = 0) -> Problem:
    """The position is k means, k log scales, and the logs of k unnormalised Gamma weights."""
    clusters = _clusters(k, seed)
    data = np.concatenate(clusters)[:, None]

    def logdensity_fn(x: Vector) -> Scalar:
        means, log_scales, logits = x.reshape(3, k)
        joint = jax.nn.log_softmax(logits) + norm.logpdf(data, means, jnp.exp(log_scales))
        prior = norm.logpdf(means, 0, MEAN_PRIOR_SD)
        prior += norm.logpdf(log_scales, 0, LOG_SCALE_PRIOR_SD)
        prior += CONCENTRATION * logits - jnp.exp(logits) - gammaln(CONCENTRATION)
        return jax.nn.logsumexp(joint, axis=1).sum() + prior.sum()

    def error(draws: Draws) -> float:
        """Each label should take each rank equally often."""
        return worst_share(draws[:, :k].argsort(axis=1)[..., None] == np.arange(k), 1 / k)

    def solve() -> Answer:
        # No row's cluster is in doubt, so a mode is a product of the weights and the clusters.
        counts = CONCENTRATION + np.array([len(cluster) for cluster in clusters])
        weights = _log_beta(counts) - _log_beta(np.full(k, CONCENTRATION))
        return Answer(gammaln(k + 1) + weights + sum(map(_log_marginal, clusters)), error)

    return Problem(logdensity_fn, np.zeros(3 * k), solve, 0.03)


def labels_numpyro(k: int = 5, seed: int = 0) -> Problem:
    """`labels` as a NumPyro model. Normalised Gammas are Dirichlet, so the answer is the same."""
    import numpyro
    import numpyro.distributions as dist

    data = np.concatenate(_clusters(k, seed))

    def model() -> None:
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(k, CONCENTRATION)))
        with numpyro.plate("component", k):
            means = numpyro.sample("means", dist.Normal(0, MEAN_PRIOR_SD))
            scales = numpyro.sample("scales", dist.LogNormal(0, LOG_SCALE_PRIOR_SD))
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales))
        with numpyro.plate("row", len(data)):
            numpyro.sample("data", mixture, obs=data)

    return dataclasses.replace(labels(k, seed), model=model)


def _clusters(k: int, seed: int) -> list[Cluster]:
    rng = np.random.default_rng(seed)
    sizes, centres = rng.integers(15, 60, k), 12.0 * (np.arange(k) - (k - 1) / 2)
    return [
        centre + rng.uniform(0.4, 1) * rng.normal(size=size)
        for centre, size in zip(centres, sizes, strict=True)
    ]


def _log_beta(counts: Float[np.ndarray, " k"]) -> float:
    return gammaln(counts).sum() - gammaln(counts.sum())


def _log_marginal(cluster: Cluster) -> float:
    """One component's evidence for its own rows, on a grid over its mean and log scale."""
    (offsets, dx), (log_scales, dy) = midpoints(-2, 2, 400), midpoints(-2.5, 1.5, 400)
    offsets = offsets[:, None]
    misfit = (cluster.var() + offsets**2) * np.exp(-2 * log_scales) / 2
    likelihood = -len(cluster) * (misfit + log_scales + np.log(2 * np.pi) / 2)
    squares = ((cluster.mean() + offsets) / MEAN_PRIOR_SD) ** 2
    squares = squares + (log_scales / LOG_SCALE_PRIOR_SD) ** 2
    cell = dx * dy / (2 * np.pi * MEAN_PRIOR_SD * LOG_SCALE_PRIOR_SD)
    return logsumexp(likelihood - squares / 2) + np.log(cell)
