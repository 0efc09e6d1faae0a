"""Restate a result in a modelling language's own variables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from blackjax_mfm.sampling import Result


def constrained(result: Result, postprocess: Callable[[PyTree], PyTree], **labels: Any) -> Result:
    """Map every draw, a chain at a time, since a deterministic can be as large as the data."""
    samples = jax.lax.map(jax.vmap(postprocess), result.samples)
    return dataclasses.replace(result, samples=samples, _labels=labels)
