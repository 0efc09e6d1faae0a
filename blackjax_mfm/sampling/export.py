"""Hand draws to ArviZ, whose constructor changed at version 1."""

import warnings
from typing import Any

from blackjax_mfm.checks import require


def to_arviz(
    posterior: dict[str, Any],
    sample_stats: dict[str, Any],
    attributes: dict[str, Any],
    model_groups: dict[str, Any] | None = None,
    **labels: Any,
) -> Any:
    arviz = require("arviz", extra="arviz")
    groups = {"posterior": posterior, "sample_stats": sample_stats, **(model_groups or {})}
    with warnings.catch_warnings():
        # Many short chains are the point here, not a transposed array.
        warnings.filterwarnings("ignore", message=".*(More chains|chain dimension to be longer).*")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(**groups, **labels)
        else:
            data = arviz.from_dict(groups, **labels)
    data.posterior.attrs.update(attributes, inference_library="blackjax_mfm")
    return data
