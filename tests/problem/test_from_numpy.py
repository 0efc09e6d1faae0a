"""`from_numpy`: what the user's function is given, how often, and what its errors become."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl
from numpy_densities import HEAVY, Recorded, fails_at_three, has_jax, two_modes
from support import problem_of

import blackjax_mfm as bm
from blackjax_mfm.problem.difference_steps import DifferenceSteps

KEY, START = jax.random.key(0), np.zeros(2)
POINTS = np.arange(12, dtype=np.float32).reshape(6, 2) - 3


def evaluated(fn, points=POINTS, **options):
    return jax.jit(jax.vmap(jax.value_and_grad(bm.from_numpy(fn, **options))))(points)


@pytest.mark.parametrize("vectorized", [False, True])
def test_values_and_gradients_are_right_and_no_point_is_repeated(vectorized):
    fn, points = Recorded(), np.concatenate([POINTS, POINTS])
    values, gradients = evaluated(fn, points, vectorized=vectorized)
    exact = jax.vmap(jax.value_and_grad(lambda x: two_modes(x, jax.numpy)))(points)
    np.testing.assert_allclose(values, exact[0], rtol=1e-6)
    np.testing.assert_allclose(gradients, exact[1], atol=1e-4)
    assert len(fn.points) == len(set(fn.points)) == 3 * len(POINTS)


@pytest.mark.parametrize("x64", [False, True])
def test_pytrees_arrive_in_float64(x64):
    seen = []

    def fn(position):
        seen.append(position)
        return position["a"] + position["b"].sum()

    with jax.enable_x64(x64):
        value = jax.jit(bm.from_numpy(fn))({"a": 0.1, "b": np.ones((2, 1))})
        assert float(value) == (2.1 if x64 else float(np.float32(2.1)))
    assert type(seen[0]["a"]) is np.float64 and type(seen[0]["b"]) is np.ndarray
    assert seen[0]["b"].dtype == np.float64 and seen[0]["b"].shape == (2, 1)


def test_differences_turn_back_at_a_wall():
    _, gradients = evaluated(lambda x: 2 * x[0] if x[0] <= 1 else -np.inf, np.ones((1, 1)))
    np.testing.assert_allclose(gradients, 2, rtol=1e-5)


def normal(x):
    return -(x**2).sum(axis=-1) / 2


def evaluator_of(fn, start, **options):
    return problem_of(bm.from_numpy(fn, vectorized=True), start, **options).evaluator()


ROUGH = {
    "float32": lambda x: np.float32(normal(x) - 500),
    "noisy": lambda x: normal(x) + 1e-4 * np.sin(1e9 * x.sum(axis=-1)),
    "printed": lambda x: normal(x).round(3),
    "tabulated": lambda x: normal(x.round(3)),
}


@pytest.mark.parametrize("name", ROUGH)
def test_differences_step_clear_of_noise(name):
    # The best forward difference is off by about twice the root of the noise: 0.04 at most here.
    gradients = evaluator_of(ROUGH[name], START + 0.7)(POINTS / 4)[1]
    np.testing.assert_allclose(gradients, -POINTS / 4, atol=0.1)


def test_differences_stay_inside_a_narrow_peak(x64):
    centre, sd = np.array([2_459_000.123, 0.1]), np.array([1e-3, 1])
    evaluate = evaluator_of(lambda x: normal((x - centre) / sd), centre + 3 * sd)
    np.testing.assert_allclose(evaluate(centre + sd * POINTS)[1] * sd, -POINTS, atol=0.01)


@pytest.mark.parametrize(
    "fn", [normal, lambda x: -1e6 * abs(x).sum(-1), lambda x: normal(x) - (x > 0).sum(-1)]
)
def test_a_smooth_function_keeps_the_usual_steps_even_from_a_kink_or_a_jump(fn):
    fitted = DifferenceSteps().fitted(fn, START, fn(START))
    np.testing.assert_array_equal(
        fitted.at(np.float64(POINTS)), DifferenceSteps().at(np.float64(POINTS))
    )


def test_fitting_the_steps_keeps_inside_the_bounds():
    evaluator_of(fn := Recorded(ROUGH["printed"]), START + 0.999, bounds=(0, 1))
    assert len(fn.points) > 20 and np.min(fn.points) > 0 and np.max(fn.points) < 1


def test_no_gradient_is_taken_under_a_floor_or_for_a_slope():
    evaluate = evaluator_of(fn := Recorded(normal), START + 0.7)
    fn.points.clear()
    values, gradients = evaluate(POINTS, np.full(6, -10))
    np.testing.assert_allclose(values, normal(POINTS))
    np.testing.assert_allclose(gradients[:3], -POINTS[:3], atol=1e-4)
    assert len(fn.points) == 6 + 2 * 3
    slopes = evaluate.along(POINTS, np.ones((6, 2)))[1]
    np.testing.assert_allclose(slopes, -POINTS.sum(axis=1), atol=0.02)
    assert len(fn.points) == 12 + 6


@pytest.mark.slow
@pytest.mark.parametrize("rough", [lambda y: np.float32(y - 500) + 500.0, lambda y: y.round(2)])
def test_a_function_with_few_digits_costs_about_as_much_as_an_exact_one(rough):
    exact, result = (
        bm.sample(KEY, bm.from_numpy(fn, vectorized=True), START, min_ess=4000)
        for fn in (two_modes, lambda x: rough(two_modes(x)))
    )
    assert abs(np.mean(result.samples[..., 0] < 0) - HEAVY) < 4 * np.sqrt(0.21 / 4000)
    assert abs(result.log_evidence) < 4 * result.log_evidence_error
    counts = [run.diagnostics["logdensity_evaluations"] for run in (exact, result)]
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_error_names_its_position(vectorized):
    density = bm.from_numpy(fails_at_three, vectorized=vectorized)
    with pytest.raises(RuntimeError, match=r"position \[3.0, 4.0\].*no orbit") as caught:
        bm.sample(KEY, density, START, initial_positions=POINTS)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_an_error_also_ends_a_callers_own_program():
    with pytest.raises(Exception, match=r"position \[3.0, 4.0\]"):
        jax.block_until_ready(evaluated(fails_at_three))


def test_bad_arguments_and_results_are_refused():
    for options in ({"pool": 4}, {"vectorized": "yes"}):
        with pytest.raises(TypeError, match=next(iter(options))):
            bm.from_numpy(two_modes, **options)
    for fn, vectorized in ((lambda x: x, False), (lambda x: None, False), (np.sum, True)):
        with pytest.raises(ValueError, match="must return one number"):
            bm.sample(KEY, bm.from_numpy(fn, vectorized=vectorized), START)
    with pytest.raises(ValueError, match="second derivatives"):
        bm.sample(KEY, bm.from_numpy(two_modes), START, preset="paper")


@pytest.mark.slow
def test_bounds_are_never_crossed():
    def beta(x):
        assert (x > 2).all() and (x < 3).all()
        return -np.log(x - 2).sum(-1) / 2  # heaped against the lower bounds; Z is 4

    result = bm.sample(KEY, bm.from_numpy(beta, vectorized=True), START + 2.5, bounds=(2, 3))
    assert abs(result.log_evidence - np.log(4)) < 4 * result.log_evidence_error


@pytest.mark.slow
def test_adaptation_mfm_and_check_take_it():
    density = bm.from_numpy(fn := Recorded(), vectorized=True)
    (states, parameters), _ = bm.adaptation(density, 128).run(KEY, START)
    kernel = jax.vmap(bm.mfm(density, **parameters).step)

    def step(states, key):
        states, _ = kernel(jax.random.split(key, 128), states)
        return states, states.position

    draws = np.asarray(jax.lax.scan(step, states, jax.random.split(KEY, 20))[1]).swapaxes(0, 1)
    fn.points.clear()
    result = bm.check(KEY, density, parameters, draws)
    assert result.diagnostics["logdensity_evaluations"] == len(fn.points)
    shares = (draws[..., 0] < 0).mean(axis=1)
    assert abs(shares.mean() - HEAVY) < 4 * shares.std() / np.sqrt(len(shares))
    assert abs(result.log_evidence) < 4 * result.log_evidence_error


def assert_agrees_with_serial(pool):
    for vectorized in (False, True):
        pooled = evaluated(two_modes, pool=pool, vectorized=vectorized)
        np.testing.assert_array_equal(
            np.column_stack(pooled), np.column_stack(evaluated(two_modes))
        )
    with pytest.raises(RuntimeError, match=r"position \[3.0, 4.0\].*no orbit"):
        bm.sample(KEY, bm.from_numpy(fails_at_three, pool=pool), START, initial_positions=POINTS)


@pytest.mark.slow
def test_spawned_workers_give_the_serial_run_without_importing_jax():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert_agrees_with_serial(pool)
        runs = [bm.sample(KEY, bm.from_numpy(two_modes, pool=p), START) for p in (pool, None)]
        assert pool.map(has_jax, [0]) == [False]
    np.testing.assert_array_equal(runs[0].samples, runs[1].samples)
    assert runs[0].log_evidence == runs[1].log_evidence


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_workers_forked_before_jax_give_the_serial_answer():
    script = (
        "import multiprocessing\n"
        "with multiprocessing.get_context('fork').Pool(2) as pool:\n"
        "    import test_from_numpy\n"
        "    test_from_numpy.assert_agrees_with_serial(pool)\n"
    )
    path = os.pathsep.join(map(str, Path(__file__).parents[:3]))
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, check=True
    )


@pytest.mark.slow
def test_dask_futures_give_the_serial_answer():
    from dask.distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert_agrees_with_serial(client)


@pytest.mark.parametrize(
    ("fn", "vectorized"),
    [
        (lambda x: np.ma.log(x[0]), False),
        (lambda x: np.ma.log(x[:, 0]), True),
        (lambda x: [np.ma.log(row[0]) for row in x], True),
    ],
)
def test_a_masked_value_is_zero_density(fn, vectorized):
    values, _ = evaluated(fn, np.float32([[-1], [2]]), vectorized=vectorized)
    np.testing.assert_allclose(values, [-np.inf, np.log(2)])


def test_subnormal_numbers_are_not_flushed():
    values, _ = evaluated(lambda x: np.log(np.exp(x[0])), np.float32([[-720]]))
    np.testing.assert_allclose(values, -720)


def test_the_function_keeps_the_users_blas_threads():
    blas, seen = threadpoolctl.ThreadpoolController().select(user_api="blas"), set()

    def fn(x):
        seen.update(library.num_threads for library in blas.lib_controllers)
        return normal(x)

    with blas.limit(limits=2):
        bm.sample(KEY, bm.from_numpy(fn, vectorized=True), START)
    assert seen == {2}


def test_a_wrapped_function_can_be_sent_to_another_process():
    copy = pickle.loads(pickle.dumps(bm.from_numpy(two_modes)))
    assert copy(np.ones(2)) == pytest.approx(two_modes(np.ones(2)))
