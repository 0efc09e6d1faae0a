"""Many Well in disguise. Volume is preserved, so its weights and evidence stay the same."""

import jax.numpy as jnp
import numpy as np

from blackjax_mfm import targets
from blackjax_mfm.base import Vector


def rotated_many_well(dim: int, bend: float = 0.0) -> targets.Target:
    """With `bend`, each well shifts with a normal coordinate, and no axes are independent."""
    plain = targets.many_well(dim)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    bends = bend * (np.arange(dim) % 2 == 0)

    def undisguised(x: Vector) -> Vector:
        turned = x @ rotation
        return turned + bends * jnp.sin(jnp.roll(turned, 1)) if bend else turned

    indicators = plain.mode_indicators
    assert indicators is not None
    return targets.Target(
        dim=dim,
        logdensity_fn=lambda x: plain.logdensity_fn(undisguised(x)),
        log_evidence=plain.log_evidence,
        mean_logdensity=plain.mean_logdensity,
        mode_indicators=lambda x: indicators(undisguised(x)),
        mode_weights=plain.mode_weights,
    )
