"""A result in the archive format. Its fields go by name, and hold no code of the model's."""

import collections
import datetime
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm import archive
from blackjax_mfm.flows import Flow, Tree, decode_tree, encode_tree

Path = str | os.PathLike[str]


@dataclass
class StoredParameters:
    """Decoded on first use: only they may need x64, or code that the file cannot hold."""

    tree: Tree
    path: Path
    supplied: Sequence[Any]
    values: dict[str, Any] = field(default_factory=dict)

    def get(self) -> dict[str, Any]:
        if not self.values:
            # The first use may be under `jit`.
            with jax.ensure_compile_time_eval():
                self.values = decode_tree(self.tree, Flow, self.supplied, self.path)
        return self.values


def write(path: Path, fields: dict[str, Any], parameters: Any) -> None:
    is_stored = isinstance(parameters, StoredParameters)
    trees = {
        "fields": encode_tree(_plain(fields), Flow),
        "parameters": parameters.tree if is_stored else encode_tree(parameters.get(), Flow),
    }
    arrays = {f"{part}.{k}": x for part, tree in trees.items() for k, x in tree.arrays.items()}
    archive.write(path, "result", {part: tree.content for part, tree in trees.items()}, arrays)


def read(path: Path, supplied: Sequence[Any]) -> tuple[dict[str, Any], StoredParameters]:
    content, arrays = archive.read(path, "result")

    def tree(part: str) -> Tree:
        own = {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{part}.")}
        return Tree(content[part], own)

    fields = decode_tree(tree("fields"), Flow, (), path, on_host=True)
    return fields, StoredParameters(tree("parameters"), path, supplied)


def storable_coordinate(values: Any) -> np.ndarray:
    """ArviZ's labels along one dimension: numbers, dates or text, and never objects."""
    items = list(values)
    if all(isinstance(item, datetime.date) and not getattr(item, "tzinfo", None) for item in items):
        return np.array(items, "datetime64[ns]")
    is_plain = all(np.isscalar(item) for item in items)
    return np.array(items if is_plain else list(map(str, items)))


def _plain(node: PyTree) -> PyTree:
    """A class of the user's becomes an ordered dict, with the same names for its leaves."""
    if node is None or type(node) in (bool, int, float, str):
        return node
    children, treedef = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    if jax.tree_util.all_leaves([node]):
        return np.asarray(node)
    is_named_tuple = isinstance(node, tuple) and hasattr(node, "_fields")
    if is_named_tuple or type(node) in (dict, collections.OrderedDict, list, tuple):
        return jax.tree.unflatten(treedef, [_plain(child) for _, child in children])
    names = (jax.tree_util.keystr(path, simple=True) for path, _ in children)
    return collections.OrderedDict(zip(names, (_plain(x) for _, x in children), strict=True))
