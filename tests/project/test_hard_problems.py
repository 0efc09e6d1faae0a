"""The hard problems' answers, against integrals of their own densities by other methods."""

import itertools
import os

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks import hard
from benchmarks.hard.quadrature import midpoints
from benchmarks.hard.signals import _first_of_two_tones

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 100_000


def densities(problem, points):
    return np.asarray(jax.jit(jax.vmap(problem.logdensity_fn))(points))


def legendre_grid(lower, upper, count, dim):
    """Gauss-Legendre nodes in a box, and their log weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    indices, half = np.indices([count] * dim).reshape(dim, -1).T, np.subtract(upper, lower) / 2
    return lower + half * (1 + nodes[indices]), np.log(half * weights[indices]).sum(axis=1)


def assert_answer(problem, points, log_weights, tolerance=1e-4):
    """Weighted points give log Z, and draws from them pass."""
    log_mass, answer = densities(problem, points) + log_weights, problem.solve()
    assert logsumexp(log_mass) == pytest.approx(answer.log_evidence, abs=tolerance)
    draws = np.random.default_rng(0).choice(points, DRAWS, p=softmax(log_mass))
    assert answer.error(draws) < problem.tol / 2
    return answer


@pytest.mark.parametrize(
    ("make", "edges", "count"),
    [
        (hard.eggbox, (0, 10 * np.pi), 500),
        (lambda: hard.rosenbrock(2), (-5, 5), 500),
        (lambda: hard.bent(2), (-9, 9), 500),
        (lambda: hard.well_chain(3, seed=1), (-3.5, 3.5), 70),
        (lambda: hard.rotors(3, seed=1), (-np.pi, np.pi), 70),
        (lambda: hard.spin_glass(3, seed=1), (-10, 10), 70),
        (lambda: hard.wrapped_angles(3, 2), ([-np.pi, -np.pi, -7], [np.pi, np.pi, 7]), 40),
    ],
    ids=["eggbox", "rosenbrock", "bent", "well_chain", "rotors", "spin_glass", "wrapped_angles"],
)
def test_small_instances_agree_with_a_full_grid(make, edges, count):
    problem = make()
    points, log_weights = legendre_grid(*edges, count, len(problem.position))
    answer = assert_answer(problem, points, log_weights)
    assert answer.error(points[:1]) > problem.tol


def without_amplitudes(problem, frequencies):
    """The density is normal in the amplitudes, so Laplace's method integrates them exactly."""
    zero = np.zeros(2 * frequencies.shape[1])

    def expand(head):
        def density(amplitudes):
            return problem.logdensity_fn(jax.numpy.append(head, amplitudes))

        return density(zero), jax.grad(density)(zero), -jax.hessian(density)(zero)

    height, slope, precision = map(np.asarray, jax.jit(jax.vmap(expand))(frequencies))
    rise = (slope * np.linalg.solve(precision, slope[..., None])[..., 0]).sum(axis=1)
    return height + (rise - np.linalg.slogdet(precision / (2 * np.pi))[1]) / 2


def test_one_tone_agrees_with_laplace():
    problem, frequencies = hard.tones(1, seed=1), np.linspace(0, 1, 5001)
    evidence = np.trapezoid(np.exp(without_amplitudes(problem, frequencies[:, None])), frequencies)
    assert np.log(evidence) == pytest.approx(problem.solve().log_evidence, abs=1e-4)


def test_the_update_for_a_second_tone_agrees_with_the_law_of_the_data():
    rng = np.random.default_rng(0)
    times, data, grid = rng.uniform(0, 30, 10), rng.normal(size=10), rng.random(16)
    kernels = 4 * np.cos(2 * np.pi * grid[:, None, None] * (times[:, None] - times))
    law = stats.multivariate_normal
    pairs = [[law.logpdf(data, cov=np.eye(10) + a + b) for b in kernels] for a in kernels]
    assert _first_of_two_tones(times, data, grid) == pytest.approx(logsumexp(pairs, axis=1))


@pytest.mark.slow
def test_the_weak_period_agrees_with_laplace_and_its_peak_holds_nearly_all():
    problem, frequencies = hard.weak_period(), np.linspace(1e-3, 0.5, 25_000)
    log_periods, answer = -np.log(frequencies)[:, None], problem.solve()
    log_mass = without_amplitudes(problem, log_periods) + np.log(np.gradient(frequencies))
    log_mass += log_periods[:, 0]
    assert logsumexp(log_mass) == pytest.approx(answer.log_evidence, abs=1e-3)
    assert answer.error(log_periods[[log_mass.argmax()]]) < 0.02


def test_labels_agree_with_importance_sampling_of_the_numpyro_model():
    from numpyro import handlers
    from numpyro.infer.util import log_density

    problem = hard.labels_numpyro(2, seed=1)
    data = np.asarray(handlers.trace(handlers.seed(problem.model, 0)).get_trace()["data"]["value"])
    groups = data[data < 0], data[data > 0]
    sizes = np.array([len(group) for group in groups])
    centre = [*map(np.mean, groups), *np.log([*map(np.std, groups)]), np.log(sizes[0] / sizes[1])]
    spread = [*(np.exp(2 * np.array(centre[2:4])) / sizes), *(0.5 / sizes), (1 / sizes).sum()]
    proposal = stats.multivariate_t(centre, np.diag(spread), df=8, seed=0)

    def logdensity_fn(x):
        weights, scales = jax.nn.sigmoid(x[4] * np.array([1, -1])), jax.numpy.exp(x[2:4])
        sites = {"means": x[:2], "scales": scales, "weights": weights}
        return log_density(problem.model, (), {}, sites)[0] + jax.numpy.log(weights * scales).sum()

    points = proposal.rvs(20_000)
    log_ratios = np.asarray(jax.jit(jax.vmap(logdensity_fn))(points)) - proposal.logpdf(points)
    # The proposal covers one of the two labellings.
    ratios = 2 * np.exp(log_ratios - problem.solve().log_evidence)
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert stats.sem(ratios) < 0.01


def test_labels_are_right_only_with_every_order():
    orders, problem = np.array(list(itertools.permutations(range(4)))), hard.labels(4)
    error = problem.solve().error
    assert error(orders) == 0
    assert error(orders[1:]) > problem.tol


@pytest.mark.skipif(not os.environ.get("EPRV3"), reason="EPRV3 is not set")
def test_the_published_evidence_for_no_planets():
    # The star's own velocity is within 10 m/s of zero.
    assert_answer(hard.planets(0), *legendre_grid([0, 0.495], [1, 0.505], 120, 2), tolerance=0.01)


def test_simulated_planets_repeat_in_their_phases_alone():
    problem = hard.planets(2, table=hard.simulated_velocities(2))
    values = densities(problem, problem.position + np.vstack([np.zeros(12), np.eye(12)]))
    assert (np.isclose(values[1:], values[0], rtol=1e-9) == problem.periodic).all()
    assert problem.solve().log_evidence is None


def midpoint_grid(*axes):
    """Each axis is its lower end, its upper end and its number of cells."""
    centres, widths = zip(*(midpoints(*axis) for axis in axes), strict=True)
    return np.stack(np.meshgrid(*centres), axis=-1).reshape(-1, len(axes)), np.log(widths).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "axes"),
    [
        (lambda: hard.slab(seed=1, predictors=2), [(-4, 4, 640)] * 2),
        (lambda: hard.changes(1, cuts=1, days=10), [(0, 10, 20), *[(-7, 4, 110)] * 2]),
        (lambda: hard.growth(2, seed=1), [(-32, 32, 640)] * 2),
        (lambda: hard.sheet(2, trials=500), [(0, 1, 600)] * 2),
    ],
    ids=["slab", "changes", "growth", "sheet"],
)
def test_small_posteriors_agree_with_a_full_grid(make, axes):
    problem, (points, log_cell) = make(), midpoint_grid(*axes)
    answer = assert_answer(problem, points, log_cell)
    assert max(answer.error(points[:1]), answer.error(points[-1:])) > problem.tol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "proposal"),
    [
        (lambda: hard.horseshoe(1, seed=1), stats.t(5, [1, 1, 1], [2, 2, 1])),
        (lambda: hard.ordered(3), stats.norm([-0.8, 0, 0.8])),
        (lambda: hard.arm(3, 0.03, 2.85), stats.norm(0, [1.2, 0.4, 0.4])),
        (lambda: hard.rough(1, dim=2), stats.norm([0, 0], 1.5)),
    ],
    ids=["horseshoe", "ordered", "arm", "rough"],
)
def test_small_posteriors_agree_with_importance_sampling(make, proposal):
    problem = make()
    points = proposal.rvs((1_000_000, len(problem.position)), random_state=0)
    log_weights = -proposal.logpdf(points).sum(axis=1) - np.log(len(points))
    shares = softmax(densities(problem, points) + log_weights)
    assert (error := np.sqrt(shares @ shares)) < 0.02
    assert_answer(problem, points, log_weights, tolerance=4 * error)


@pytest.mark.slow
def test_blurred_agrees_with_laplace_in_each_true_predictor():
    problem, ones = hard.blurred(seed=1), np.ones(120)
    points, log_weights = legendre_grid([0.1, -3.5, -0.8], [1.7, 0.2, 0.5], 32, 3)

    def marginal(head):
        def density(predictors):
            return problem.logdensity_fn(jax.numpy.append(head, predictors))

        slopes, bends = jax.jvp(jax.grad(density), (0 * ones,), (ones,))
        return density(0 * ones) - (slopes**2 / bends + jax.numpy.log(-bends / 2 / np.pi)).sum() / 2

    log_mass, answer = jax.jit(jax.vmap(marginal))(points) + log_weights, problem.solve()
    assert logsumexp(log_mass) == pytest.approx(answer.log_evidence, abs=0.01)
    assert answer.error(np.random.default_rng(0).choice(points, DRAWS, p=softmax(log_mass))) < 0.05


def test_sensors_and_the_network_have_the_symmetries_that_their_errors_assume():
    sensors, network = hard.sensors(seed=1), hard.network(seed=1)
    x = np.random.default_rng(0).normal(size=13) / 3
    assert np.ptp(densities(sensors, np.array([x[:12], x[:12] * ([1, -1] * 6)]))) < 1e-9
    swapped = np.append(x[:12].reshape(3, 4)[:, [1, 2, 3, 0]] * [1, -1, 1, 1], x[12])
    assert np.ptp(densities(network, np.array([x, swapped]))) < 1e-9
    assert sensors.solve().error(x[None, :12]) == 0.5 and network.solve().error(x[None]) == 0.75
