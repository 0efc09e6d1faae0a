import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import blackjax_mfm
from blackjax_mfm.diagnostics import advice, effective_fraction, importance, ksd, mixing, mmd


def logdensity(x):
    return -jnp.sum(x**4) / 4


def test_ksd_equals_the_stein_kernel_by_autodiff(x64):
    x = np.random.default_rng(0).normal(size=(300, 3)) + 0.3

    def stein(a, b):
        def k(a, b):
            return (1 + jnp.sum((a - b) ** 2)) ** -0.5

        score_a, score_b = jax.grad(logdensity)(a), jax.grad(logdensity)(b)
        mixed = jnp.trace(jax.jacfwd(jax.grad(k), argnums=1)(a, b))
        slopes = jax.grad(k, argnums=(0, 1))(a, b)
        return mixed + slopes[0] @ score_b + slopes[1] @ score_a + k(a, b) * score_a @ score_b

    matrix = jax.jit(jax.vmap(jax.vmap(stein, (None, 0)), (0, None)))(x, x)
    expected = (matrix.sum() - np.trace(matrix)) / (300 * 299), matrix.mean()
    np.testing.assert_allclose(ksd(logdensity, x), expected, rtol=1e-9)


def test_mmd_equals_its_definition_far_from_the_origin():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(300, 2)) + 1e6, rng.normal(size=(600, 2)) + 1e6 + 0.5

    def k(a, b):
        return np.exp(-((a[:, None] - b) ** 2).sum(-1) / 8)

    within = sum(k(z, z)[~np.eye(len(z), dtype=bool)].mean() for z in (x, y))
    assert mmd({"x": x}, {"x": y}, 2.0) == pytest.approx(within - 2 * k(x, y).mean(), abs=1e-6)


def test_effective_fraction():
    assert effective_fraction(np.log([1, 1, 2]) - 1e4) == pytest.approx(16 / 18)
    assert effective_fraction([0, np.nan, -np.inf, 0]) == 0.5
    assert effective_fraction([-np.inf]) == 0


def test_bridge_errors_are_honest_with_correlated_chains():
    rng, z_scores = np.random.default_rng(0), []
    for _ in range(400):
        # The flow is N(0, 1) and the target N(1.5, 1), with log Z = 3.
        visited = 1.5 + 0.9 * rng.normal(size=(64, 1)) + 0.19**0.5 * rng.normal(size=(64, 16))
        log_weights = (3 + 1.5 * x - 1.125 for x in (rng.normal(size=1000), visited))
        estimate, error = importance.bridge_estimate(*log_weights)
        z_scores.append((estimate - 3) / error)
    assert abs(np.mean(z_scores)) < 4 / 20
    assert abs(np.std(z_scores) - 1) < 4 / 800**0.5


def test_nested_rhat_passes_short_chains_and_catches_a_few_stuck_ones():
    noise = np.random.default_rng(0).normal(size=(256, 100, 200))
    draws = lfilter([0.6], [1, -0.8], noise, axis=1)[:, 50:]
    plain = np.sqrt(1 + draws.mean(1).var(0) / draws.var(1).mean(0))
    assert mixing.nested_rhat(draws).max() < advice.NESTED_RHAT_LIMIT < plain.min()
    draws[:6] += 8
    assert mixing.nested_rhat(draws).min() > advice.NESTED_RHAT_LIMIT


def test_longest_standstill():
    draws = np.array([[1, 1, 2, 2, 2, 3], [1, 2, 3, 4, 5, 6]])[..., None]
    np.testing.assert_array_equal(mixing.longest_standstill(draws), [2, 0])


@pytest.mark.parametrize("package", ["diagnostics", "targets"])
def test_layers_that_stand_alone_do_not_import_the_sampler(package):
    sources = (Path(blackjax_mfm.__file__).parent / package).glob("*.py")
    imported = {m for s in sources for m in re.findall(r"from blackjax_mfm\.(\w+)", s.read_text())}
    assert package in imported and imported <= {package, "base", "checks"}


def test_importing_changes_no_jax_setting():
    script = "import jax; a = dict(jax.config.values); import blackjax_mfm; b = jax.config.values"
    subprocess.run(
        [sys.executable, "-c", script + "; assert all(a[k] == b[k] for k in a)"], check=True
    )


def test_effective_draws_see_a_slow_direction_across_the_axes():
    rng = np.random.default_rng(0)
    draws, turn = rng.normal(size=(256, 100, 64)), np.linalg.qr(rng.normal(size=(64, 64)))[0]
    assert mixing.effective_draws(draws @ turn) > 0.6 * 256 * 100
    draws[:, :, 0] = draws[:, :1, 0]
    assert mixing.effective_draws(draws @ turn) < 2 * 256


def test_effective_draws_overlook_one_held_chain_and_no_more():
    draws = np.random.default_rng(0).normal(size=(256, 100, 3))
    draws[1, :, 0] += 20
    assert mixing.effective_draws(draws) > advice._EFFECTIVE_DRAWS
    draws[3, :, 0] += 20
    assert mixing.effective_draws(draws) < 2 * 256


def test_a_held_chain_is_told_from_heavy_tails_and_from_a_visit():
    rng = np.random.default_rng(0)
    draws = np.concatenate([rng.normal(size=(256, 100, 70)), rng.standard_cauchy((256, 100, 3))], 2)
    draws[5, :30, 0] += 50
    draws[7, :, 1] += 4  # which widens the sd by 3%
    assert not mixing.held_chains(draws).any()
    draws[9, :, 68] -= 10
    assert np.flatnonzero(mixing.held_chains(draws)).tolist() == [9]


def test_only_chains_that_come_and_go_measure_the_mass_beyond_the_weights():
    rng, share = np.random.default_rng(0), 0.1
    proposed, is_beyond = rng.normal(size=1000), rng.random((256, 100)) < share
    visited = rng.normal(size=is_beyond.shape) + 30 * is_beyond
    error = np.sqrt(share / is_beyond.size)
    found = importance.mass_beyond_weights(proposed, visited)
    assert abs(found - share * (1 - share)) < 4 * error
    held = np.repeat(visited[:, :1], 100, axis=1)
    assert importance.mass_beyond_weights(proposed, held) == 0
