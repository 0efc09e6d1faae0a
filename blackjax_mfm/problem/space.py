"""The user's pytree of positions, and its flat unconstrained coordinates."""

import math
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.base import HostModule, Scalar, Vector
from blackjax_mfm.problem.bounds import Bounds


def is_number_list(node: Any) -> bool:
    items = node if isinstance(node, list) else []
    return bool(items) and all(isinstance(item, Real) or is_number_list(item) for item in items)


def as_floats(position: PyTree, name: str = "position") -> PyTree:
    """Make each leaf a float array. A list of plain numbers counts as one array."""

    def convert(path: Any, leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if array.dtype.kind in "iub":
            return array.astype(jax.dtypes.canonicalize_dtype(float))
        if array.dtype not in (np.float32, np.float64):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} has type {array.dtype}; "
                "use float32 or float64 arrays"
            )
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map_with_path(convert, position, is_leaf=is_number_list)


class Space(HostModule):
    """Maps between positions and flat vectors. NumPy input stays NumPy, so it costs no compile."""

    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dtypes: tuple[str, ...] = eqx.field(static=True)
    bounds: Bounds | None = None

    @classmethod
    def of(cls, position: PyTree) -> "Space":
        leaves, treedef = jax.tree.flatten(as_floats(position))
        space = cls(treedef, tuple(x.shape for x in leaves), tuple(x.dtype.name for x in leaves))
        if not space.dim:
            raise ValueError("position holds no numbers")
        return space

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def periodic_bounds(self) -> Bounds | None:
        return self.bounds if self.bounds and self.bounds.is_periodic is not None else None

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def leaf_names(self) -> list[str]:
        """A name for each leaf, such as `group.theta`; `x` stands for an unnamed root."""
        leaves = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
        return [name if name[:1].isidentifier() else f"x.{name}".rstrip(".") for name in names]

    @property
    def coordinate_names(self) -> list[str]:
        """A name for each flat coordinate, such as `theta[2]`."""
        return [
            f"{name}{list(index) or ''}"
            for name, shape in zip(self.leaf_names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def flatten(self, position: PyTree, batch_shape: tuple[int, ...] = ()) -> Any:
        leaves, treedef = jax.tree.flatten(as_floats(position))
        shapes = tuple(leaf.shape for leaf in leaves)
        expected = tuple(batch_shape + shape for shape in self.shapes)
        if shapes != expected or _tuple_blind(treedef) != _tuple_blind(self.treedef):
            raise ValueError(
                f"expected a position like {self.treedef} with shapes {expected}, "
                f"got {treedef} with shapes {shapes}"
            )
        xp = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
        sizes = map(math.prod, self.shapes)
        columns = [x.reshape(*batch_shape, size) for x, size in zip(leaves, sizes, strict=True)]
        return xp.concatenate(columns, axis=-1).astype(self.dtype)

    def unflatten(self, flat: Any, dtype: Any = None) -> PyTree:
        leaves, start = [], 0
        for shape, own in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf.astype(dtype or own))
            start = stop
        return self.treedef.unflatten(leaves)

    def shown(self, flat: Any) -> str:
        """A flat position, for a message."""
        return str(jax.tree.map(lambda x: x.tolist(), self.unflatten(np.asarray(flat), float)))

    def cast(self, array: Any) -> Any:
        """On the host, and in the position's type if it holds floats."""
        return np.asarray(array, self.dtype if np.asarray(array).dtype.kind == "f" else None)

    def constrain(self, coordinates: Vector) -> tuple[PyTree, Scalar | float]:
        """The position at unconstrained `coordinates`, and the log-determinant of that map."""
        if self.bounds is None:
            return self.unflatten(coordinates), 0.0
        flat, log_det = self.bounds.constrain(coordinates)
        return self.unflatten(flat), log_det

    def unconstrain(self, position: PyTree) -> tuple[Vector, Scalar | float]:
        flat = self.flatten(position)
        return (flat, 0.0) if self.bounds is None else self.bounds.unconstrain(flat)


def _tuple_blind(treedef: Any) -> Any:
    """A tree's shape with NamedTuples told by their fields: a loaded flow rebuilds the class."""
    node = treedef.node_data()
    kind = node and getattr(node[0], "_fields", node)
    return kind, [_tuple_blind(child) for child in treedef.children()]
