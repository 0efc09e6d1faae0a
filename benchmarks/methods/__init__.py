"""One module a sampler, each with `run(problem, seed) -> Run`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Run:
    """What one run produced and what it cost.

    Setup is paid once: it runs from process start and holds imports, tuning, training and all
    compilation. Production is the part that grows with the number of draws. An evaluation is
    one call of the log density at one position, with or without its gradient.
    """

    draws: Float[np.ndarray, "chain draw dim"]
    setup_seconds: float
    production_seconds: float
    setup_evaluations: int
    production_evaluations: int
    log_evidence: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
