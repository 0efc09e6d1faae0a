"""Where steering the fitted law leaves a poor flow, train a deep field in its place.

Steering wins by far on separate wells, and depth on ridges, sheets and necks.
"""

from dataclasses import replace

import numpy as np

from blackjax_mfm.adaptation.model import Model, Network, Switched
from blackjax_mfm.adaptation.state import Trainer
from blackjax_mfm.base import Key
from blackjax_mfm.flows import DeepField

DEEP_UPDATES = 8000  # half as many leave a thin sheet unresolved
_WIDTH = 128
_MOST_DIMENSIONS = 64  # its divergence takes a pass for each


def can_deepen(model: Model) -> bool:
    return model.is_steered and len(model.whitening.mean) <= _MOST_DIMENSIONS


def with_deep_field(key: Key, model: Model, width: int | None = None) -> Model:
    field = DeepField.create(key, len(model.whitening.mean), width or _WIDTH)
    return replace(model, network=Switched(Network.of(field), np.False_))


def on_schedule(trainer: Trainer) -> Trainer:
    """Cosine decay. Reviews cannot set the rate, since the field starts far behind the law."""
    progress = min(trainer.num_updates / DEEP_UPDATES, 1)
    return trainer._replace(rate=np.asarray((1 + np.cos(np.pi * progress)) / 2, trainer.rate.dtype))
