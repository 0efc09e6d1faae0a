"""Each row of the accuracy table, and what its runs must reach. Listing them needs no JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

Run = dict[str, Any]


class Row(NamedTuple):
    target: tuple[Any, ...]  # the name of a function in `targets`, then its arguments
    seeds: int
    limits: dict[str, float]  # by the names of the errors in `measure`
    least_share: float = 0.9  # of runs that are right and quiet; any wrong run must warn
    checks_coverage: bool = False  # whether the stated errors of log Z must prove honest
    exact_sd: float | None = None  # of the first coordinate

    def are_right(self, runs: list[Run]) -> Bool[np.ndarray, " seeds"]:
        errors = [[run["errors"][name] for name in self.limits] for run in runs]
        return np.less(errors, list(self.limits.values())).all(axis=1)


_MIXTURE = {"relative weight": 0.5, "total variation": 0.04, "log Z": 0.05}
_TIGHT = {"weight": 0.02, "log Z": 0.03, "mean log density": 0.3}
_WEIGHTS = {"weight": 0.03, "log Z": 0.1}
_LOOSE = _WEIGHTS | {"mean log density": 0.3}
_MOMENTS = {"means": 0.1, "sds": 0.1}

ROWS = {
    "4-mode": Row(("named", "4-mode"), 10, _MIXTURE, checks_coverage=True),
    "16-mode": Row(("named", "16-mode"), 20, _MIXTURE, checks_coverage=True),
    "GMM-40": Row(("named", "gmm-40"), 10, _MIXTURE, checks_coverage=True),
    "Two unequal modes": Row(("named", "two-modes"), 10, _MIXTURE, checks_coverage=True),
    "Many Well 32": Row(("named", "many-well"), 10, _TIGHT, checks_coverage=True),
    "Many Well 128": Row(("named", "many-well", 128), 2, _WEIGHTS, least_share=1),
    "Allen-Cahn 64": Row(("named", "allen-cahn"), 10, _TIGHT, checks_coverage=True),
    "Rotated Many Well 8": Row(("rotated_many_well", 8), 10, _LOOSE, checks_coverage=True),
    "Rotated Many Well 32": Row(("rotated_many_well", 32), 10, _TIGHT, checks_coverage=True),
    "Bent Many Well 8": Row(("rotated_many_well", 8, 0.5), 10, _LOOSE, checks_coverage=True),
    "Bent Many Well 16": Row(("rotated_many_well", 16, 0.5), 2, _WEIGHTS, least_share=1),
    "Bent Many Well 32": Row(("rotated_many_well", 32, 0.5), 2, _WEIGHTS, least_share=1),
    "Coupled wells 8": Row(("coupled_wells",), 2, _WEIGHTS, least_share=1),
    "Rare wells 30": Row(("two_well_product", 30, 8, 0.3, 0.03), 2, _WEIGHTS, least_share=1),
    "Narrow wells 10": Row(("two_well_product", 10, 6, 0.03, 0.3), 2, _WEIGHTS, least_share=1),
    "Two far groups of wells 8": Row(("two_groups_of_wells", 8), 2, _WEIGHTS, least_share=1),
    "Two far groups of wells 16": Row(("two_groups_of_wells", 16), 2, _WEIGHTS, least_share=1),
    "Three unequal modes 20": Row(("three_unequal_modes",), 10, _LOOSE, checks_coverage=True),
    "Funnel 10": Row(
        ("named", "funnel"), 20, {"first sd": 0.15, "log Z": 0.1}, checks_coverage=True, exact_sd=3
    ),
    "Banana": Row(("banana",), 10, {"first sd": 0.5, "log Z": 0.1}, exact_sd=10),
    "Non-centred eight schools": Row(("posterior", "schools"), 10, _MOMENTS),
    "Logistic regression": Row(("posterior", "logistic"), 10, _MOMENTS),
    "Unstandardised regression": Row(("posterior", "raw regression"), 10, _MOMENTS),
    "Centred eight schools": Row(("posterior", "centred schools"), 10, _MOMENTS),
}
