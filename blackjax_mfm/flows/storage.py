"""Describe a flow as JSON and arrays, so that it loads with no template."""

import collections
import dataclasses
import os
import sys
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from blackjax_mfm import archive
from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import OptimalTransport, VariancePreserving
from blackjax_mfm.flows.score_field import ScoreField, WhiteDensity
from blackjax_mfm.flows.solvers import AdaptiveSteps, FixedSteps
from blackjax_mfm.flows.steered_field import SteeredField
from blackjax_mfm.flows.steering import Steering
from blackjax_mfm.flows.whitening import Whitening
from blackjax_mfm.problem import Bounds, Space

# A file can name only these classes. Their names and fields are part of the format.
_CLASSES = (
    AdaptiveSteps,
    Bounds,
    ClosedFormField,
    FixedSteps,
    Mixture,
    MixtureField,
    NonCentring,
    OptimalTransport,
    ScoreField,
    Space,
    SteeredField,
    Steering,
    VariancePreserving,
    WhiteDensity,
    Whitening,
)


def save_module(path: str | os.PathLike[str], kind: str, module: eqx.Module) -> None:
    encoder = _Encoder((*_CLASSES, type(module)))
    content = {"tree": encoder.encode(module), "supplied": encoder.supplied}
    archive.write(path, kind, content, encoder.arrays)


def load_module(
    path: str | os.PathLike[str], kind: str, root: type, supplied: Sequence[Any]
) -> Any:
    content, arrays = archive.read(path, kind)
    if len(supplied) != len(content["supplied"]):
        wanted = ", ".join(content["supplied"]) or "nothing"
        raise ValueError(
            f"{path} stores arrays but no code. After the path, pass an object built like each "
            f"of: {wanted}. Its arrays are replaced by the stored ones."
        )
    if not jax.config.read("jax_enable_x64") and any(a.dtype == float for a in arrays.values()):
        raise ValueError(
            f"{path} is in float64; call jax.config.update('jax_enable_x64', True) before loading"
        )
    classes = {cls.__name__: cls for cls in (*_CLASSES, root)}
    return _Decoder(classes, arrays, supplied).decode(content["tree"])


class _Encoder:
    def __init__(self, classes: tuple[type, ...]) -> None:
        self.classes = classes
        self.arrays: dict[str, np.ndarray] = {}
        self.supplied: list[str] = []

    def encode(self, node: Any) -> Any:
        kind = type(node)
        if node is None or kind in (bool, int, float, str):
            return node
        if eqx.is_array(node):
            name = f"array_{len(self.arrays)}"
            self.arrays[name] = np.asarray(node)
            return {"array": name}
        if isinstance(node, jax.tree_util.PyTreeDef):
            return {"structure": self.encode(node.unflatten([0] * node.num_leaves))}
        if kind in (tuple, list):
            return {kind.__name__: [self.encode(item) for item in node]}
        if kind in (dict, collections.OrderedDict):
            return {kind.__name__: [[self.encode(k), self.encode(v)] for k, v in node.items()]}
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            fields = self._encode_fields(node, node._fields)
            return {"namedtuple": [kind.__module__, kind.__name__, fields]}
        if kind in self.classes:
            names = [field.name for field in dataclasses.fields(node)]
            return {"module": [kind.__name__, self._encode_fields(node, names)]}
        self.supplied.append(getattr(node, "__qualname__", kind.__qualname__))
        arrays = [self.encode(leaf) for leaf in jax.tree.leaves(node) if eqx.is_array(leaf)]
        return {"supplied": [len(self.supplied) - 1, arrays]}

    def _encode_fields(self, node: Any, names: Sequence[str]) -> dict[str, Any]:
        return {name: self.encode(getattr(node, name)) for name in names}


@dataclasses.dataclass
class _Decoder:
    classes: dict[str, type]
    arrays: dict[str, np.ndarray]
    supplied: Sequence[Any]

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match next(iter(node.items())):
            case "array", name:
                return jax.device_put(self.arrays[name])
            case "structure", tree:
                return jax.tree.structure(self.decode(tree))
            case "tuple", items:
                return tuple(map(self.decode, items))
            case "list", items:
                return list(map(self.decode, items))
            case ("dict" | "OrderedDict") as kind, pairs:
                mapping = dict if kind == "dict" else collections.OrderedDict
                return mapping((self.decode(k), self.decode(v)) for k, v in pairs)
            case "namedtuple", [module, name, fields]:
                return _namedtuple(module, name, tuple(fields))(*map(self.decode, fields.values()))
            case "module", ["MixtureField" | "MarginalField", {"means": _, "path": path} as fields]:
                # Up to version 3, a field held its mixture's arrays itself.
                arrays = {k: self.decode(v) for k, v in fields.items() if k != "path"}
                arrays["log_weights"] = arrays["log_weights"].reshape(len(arrays["means"]), -1)
                return MixtureField(Mixture(**arrays), self.decode(path))
            case "module", [name, fields]:
                return self.classes[name](**{k: self.decode(v) for k, v in fields.items()})
            case "supplied", [index, arrays]:
                return _with_arrays(self.supplied[index], list(map(self.decode, arrays)))
        raise ValueError(f"the file is corrupt: it has an unknown entry {list(node)}")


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
