"""Share out chains among batches and devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


@dataclass(frozen=True)
class Placement:
    """Maps a function over chains: `batch_size` at a time, split across `mesh`."""

    mesh: Mesh | None = None
    batch_size: int | None = None

    @classmethod
    def over(cls, mesh: Mesh | None, batch_size: int | None) -> "Placement":
        """Chains are the only thing to split, so every axis of `mesh` goes to them."""
        return cls(None if mesh is None else Mesh(mesh.devices.ravel(), ("chains",)), batch_size)

    def map(self, fn: Callable[..., PyTree], *batches: PyTree) -> PyTree:
        def map_batch(batch: PyTree) -> PyTree:
            return self.split(jax.vmap(fn)(*self.split(batch)))

        total = len(jax.tree.leaves(batches)[0])
        if self.batch_size is None or self.batch_size >= total:
            return map_batch(batches)
        count = -(-total // self.batch_size)
        size = -(-total // count)
        # Padding with repeats keeps to one batch shape, so `fn` is compiled once.
        indices = np.minimum(np.arange(count * size), total - 1).reshape(count, size)
        results = jax.lax.map(map_batch, jax.tree.map(lambda x: jnp.asarray(x)[indices], batches))
        return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:total], results)

    def share(self, array: Any) -> Any:
        return array if self.mesh is None else on_mesh(self.mesh, array)

    def split(self, batch: PyTree) -> PyTree:
        """Share out the leading axis among the devices."""
        if self.mesh is None:
            return batch
        return jax.lax.with_sharding_constraint(
            batch, NamedSharding(self.mesh, PartitionSpec("chains"))
        )


def on_mesh(mesh: Mesh, array: Any) -> jax.Array:
    """`array` as it is if it lies on the mesh's devices, or else whole on each of them."""
    whole, sharding = NamedSharding(mesh, PartitionSpec()), getattr(array, "sharding", None)
    if isinstance(sharding, NamedSharding) and [*sharding.mesh.devices.flat] == [
        *mesh.devices.flat
    ]:
        return array
    if whole.is_fully_addressable:
        return jax.device_put(array, whole)
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, whole, lambda index: host[index])
