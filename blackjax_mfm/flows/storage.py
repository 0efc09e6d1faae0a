"""Describe a flow as JSON and arrays, so that it loads with no template."""

import collections
import dataclasses
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from blackjax_mfm import archive
from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.deep_field import DeepField
from blackjax_mfm.flows.grouped_marginals import GroupedMarginals
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import OptimalTransport, VariancePreserving
from blackjax_mfm.flows.score_field import ScoreField, WhiteDensity
from blackjax_mfm.flows.solvers import AdaptiveSteps, FixedSteps
from blackjax_mfm.flows.steered_field import SteeredField
from blackjax_mfm.flows.steering import Steering
from blackjax_mfm.flows.warp import Warp
from blackjax_mfm.flows.whitening import Whitening
from blackjax_mfm.problem import Bounds, Space

# A file can name only these classes. Their names and fields are part of the format.
_CLASSES = (
    AdaptiveSteps,
    Bounds,
    ClosedFormField,
    DeepField,
    FixedSteps,
    GroupedMarginals,
    Mixture,
    MixtureField,
    NonCentring,
    OptimalTransport,
    ScoreField,
    Space,
    SteeredField,
    Steering,
    VariancePreserving,
    Warp,
    WhiteDensity,
    Whitening,
)


class Tree(NamedTuple):
    content: dict[str, Any]  # JSON, which names the arrays
    arrays: dict[str, np.ndarray]


def save(path: str | os.PathLike[str], flow: eqx.Module) -> None:
    archive.write(path, "flow", *encode_tree(flow, type(flow)))


def load(path: str | os.PathLike[str], root: type, supplied: Sequence[Any]) -> Any:
    return decode_tree(Tree(*archive.read(path, "flow")), root, supplied, path)


def encode_tree(tree: Any, root: type) -> Tree:
    """`root` is the class of the flow, which is beyond this module."""
    arrays: dict[str, np.ndarray] = {}
    supplied: list[str] = []

    def by_name(node: Any, names: Sequence[str]) -> dict[str, Any]:
        return {name: encode(getattr(node, name)) for name in names}

    def encode(node: Any) -> Any:
        kind = type(node)
        if node is None or kind in (bool, int, float, str):
            return node
        if eqx.is_array(node):
            name = f"array_{len(arrays)}"
            arrays[name] = np.asarray(node)
            return {"array": name}
        if isinstance(node, jax.tree_util.PyTreeDef):
            return {"structure": encode(node.unflatten([0] * node.num_leaves))}
        if kind in (tuple, list):
            return {kind.__name__: [encode(item) for item in node]}
        if kind in (dict, collections.OrderedDict):
            return {kind.__name__: [[encode(k), encode(v)] for k, v in node.items()]}
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            return {"namedtuple": [kind.__module__, kind.__name__, by_name(node, node._fields)]}
        if kind in (*_CLASSES, root):
            names = [field.name for field in dataclasses.fields(node)]
            return {"module": [kind.__name__, by_name(node, names)]}
        supplied.append(getattr(node, "__qualname__", kind.__qualname__))
        leaves = [encode(leaf) for leaf in jax.tree.leaves(node) if eqx.is_array(leaf)]
        return {"supplied": [len(supplied) - 1, leaves]}

    return Tree({"tree": encode(tree), "supplied": supplied}, arrays)


def decode_tree(
    stored: Tree,
    root: type,
    supplied: Sequence[Any],
    path: str | os.PathLike[str],
    on_host: bool = False,
) -> Any:
    content, arrays = stored
    if len(supplied) != len(content["supplied"]):
        wanted = ", ".join(content["supplied"]) or "nothing"
        raise ValueError(
            f"{path} stores arrays but no code. After the path, pass an object built like each "
            f"of: {wanted}. Its arrays are replaced by the stored ones."
        )
    keeps_digits = on_host or jax.config.read("jax_enable_x64")
    if not keeps_digits and any(a.dtype == float for a in arrays.values()):
        raise ValueError(
            f"{path} is in float64; call jax.config.update('jax_enable_x64', True) before loading"
        )
    classes = {cls.__name__: cls for cls in (*_CLASSES, root)}

    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match next(iter(node.items())):
            case "array", name:
                return arrays[name] if on_host else jax.device_put(arrays[name])
            case "structure", tree:
                return jax.tree.structure(decode(tree))
            case "tuple", items:
                return tuple(map(decode, items))
            case "list", items:
                return list(map(decode, items))
            case ("dict" | "OrderedDict") as kind, pairs:
                mapping = dict if kind == "dict" else collections.OrderedDict
                return mapping((decode(k), decode(v)) for k, v in pairs)
            case "namedtuple", [module, name, fields]:
                return _namedtuple(module, name, tuple(fields))(*map(decode, fields.values()))
            case "module", ["MixtureField" | "MarginalField", {"means": _, "path": path} as fields]:
                # Up to version 3, a field held its mixture's arrays itself.
                parts = {k: decode(v) for k, v in fields.items() if k != "path"}
                parts["log_weights"] = parts["log_weights"].reshape(len(parts["means"]), -1)
                return MixtureField(Mixture(**parts), decode(path))
            case "module", [name, fields]:
                return classes[name](**{k: decode(v) for k, v in fields.items()})
            case "supplied", [index, parts]:
                return _with_arrays(supplied[index], list(map(decode, parts)))
        raise ValueError(f"the file is corrupt: it has an unknown entry {list(node)}")

    return decode(content["tree"])


def _namedtuple(module: str, name: str, fields: tuple[str, ...]) -> Any:
    """The original class if its module is loaded already; a file never causes an import."""
    known = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    if isinstance(known, type) and issubclass(known, tuple):
        if getattr(known, "_fields", None) == fields:
            return known
    return collections.namedtuple(name, fields)


def _with_arrays(template: Any, arrays: list[Any]) -> Any:
    if not arrays:
        return template
    slots, rest = eqx.partition(template, eqx.is_array)
    leaves, treedef = jax.tree.flatten(slots)
    shapes, stored = [leaf.shape for leaf in leaves], [array.shape for array in arrays]
    if shapes != stored:
        raise ValueError(
            f"the {type(template).__name__} passed has arrays shaped {shapes}, "
            f"but the stored ones are {stored}"
        )
    return eqx.combine(jax.tree.unflatten(treedef, arrays), rest)
