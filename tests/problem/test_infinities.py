"""`+inf` is never taken for zero density in silence, unless it is an overflow far from the mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_evidence

import blackjax_mfm as bm

KEY, START = jax.random.key(0), np.zeros(2)


def infinite_beyond(edge, xp=jnp):
    return lambda x: xp.where(x[0] > edge, np.inf, -x @ x / 2)


@pytest.mark.parametrize(
    ("logdensity_fn", "options"),
    [
        (infinite_beyond(jnp.array(1.0)), {}),
        (infinite_beyond(jnp.array(3.0)), {}),
        (infinite_beyond(1), {"gradient": "finite"}),
        (bm.from_numpy(infinite_beyond(1, np)), {}),
    ],
)
def test_beside_the_mass_it_is_an_error_with_the_position(logdensity_fn, options):
    with pytest.raises(ValueError, match=r"\+inf at position \[\d.*improper") as caught:
        bm.sample(KEY, logdensity_fn, START, **options)
    assert float(str(caught.value).split("[")[1].split(",")[0]) > 1


def test_adaptation_refuses_it_too():
    with pytest.raises(ValueError, match=r"\+inf at position"):
        bm.adaptation(infinite_beyond(jnp.array(3.0))).run(KEY, START)


def test_far_from_the_mass_it_is_a_warning_that_the_checkpoint_keeps(tmp_path):
    for _ in range(2):
        with pytest.warns(bm.MFMWarning, match=r"\+inf at position .*away from the draws"):
            bm.sample(KEY, infinite_beyond(jnp.array(30.0)), START, checkpoint=tmp_path / "run")


def log_of_gamma(shape):
    return lambda u: (jnp.array(shape) - 1) * jnp.log(jnp.exp(u) * 2) - 2 * jnp.exp(u) + u


def test_an_overflow_is_warned_of_only_where_it_hides_mass():
    assert log_of_gamma(0.5)(-200.0) == np.inf
    assert_evidence(bm.sample(KEY, log_of_gamma(0.5), 0.0), np.log(np.pi / 4) / 2)
    with pytest.warns(bm.MFMWarning, match="overflow float32"):
        bm.sample(KEY, log_of_gamma(0.01), 0.0)
