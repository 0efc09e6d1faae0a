"""Sample with data that lie on two devices, and check that they are never moved."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

ROWS = np.random.default_rng(0).normal([1, 2], size=(14, 2)).astype(np.float32)


def check(rows, is_moved=False, **options):
    from support import assert_expectation

    import blackjax_mfm as bm

    moves = []

    def recording(function):
        def recorded(array, *args, **kwargs):
            if getattr(array, "shape", None) == ROWS.shape:
                moves.append(function.__name__)
            return function(array, *args, **kwargs)

        return recorded

    def logdensity_fn(x):
        return -jnp.sum((rows - x) ** 2) / 2

    with (
        mock.patch("numpy.asarray", recording(np.asarray)),
        mock.patch("jax.device_put", recording(jax.device_put)),
    ):
        result = bm.sample(jax.random.key(0), logdensity_fn, np.zeros(2), **options)
    assert moves == ["device_put"] * is_moved, moves
    assert_expectation(result.samples, ROWS.mean(axis=0))
    assert "No warnings" in result.summary() and result.parameters["flow"].dim == 2


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    automatic, explicit = Mesh(jax.devices(), ("d",)), jax.make_mesh((2,), ("d",))
    by_parameter = jax.device_put(ROWS, NamedSharding(automatic, PartitionSpec(None, "d")))
    check(by_parameter)
    check(by_parameter, mesh=automatic)
    check(jnp.asarray(ROWS), is_moved=True, mesh=automatic)
    with jax.set_mesh(explicit):
        # The one `device_put` renames the mesh's axes, and copies nothing.
        check(jax.device_put(ROWS, PartitionSpec("d")), is_moved=True, mesh=explicit)
