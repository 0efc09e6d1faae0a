"""The default configuration on every problem with a known answer, beside the last release.

`--only subset=true` takes about ten minutes. The release's cases need `MFM_RELEASE`, a folder
that holds its source; the planets need `EPRV3`, and the microlensing event `OB140939`.
"""

import os
import sys
from typing import Any

from benchmarks import results, trials
from benchmarks.accuracy.rows import ROWS as TARGETS
from benchmarks.trials import Row

SEEDS = 3
POSTERIORS = {
    **{name: Row((name,)) for name in ("slab", "changes", "growth", "horseshoe", "blurred")},
    **{name: Row((name,)) for name in ("ordered", "sheet", "arm", "sensors", "parallax")},
    "slab-3": Row(("slab", 3)),
    "decays": Row(("decays",)),
    "network": Row(("network",)),
    "sky": Row(("sky",), periodic=True),
    "rough-numpy": Row(("rough",), from_numpy=True, min_ess=10_000),
    "parallax-numpy": Row(("parallax",), from_numpy=True, min_ess=10_000),
    "sky-numpy": Row(("sky",), periodic=True, from_numpy=True, min_ess=10_000),
    "ode": Row(("lotka_volterra",)),
    # A quarter above the evaluations that version 0.2.0 took with the same seed.
    "ode-budget": Row(("lotka_volterra",), min_ess=10_000, budgets=(97_700, 113_500, 97_700)),
    "logistic-budget": Row(("logistic",), min_ess=10_000, budgets=(70_600, 63_900, 65_900)),
    "planets-0-budget": Row(("planets", 0), min_ess=10_000, budgets=(46_500, 46_400, 45_800)),
}
HIDDEN_MODES = {
    "eggbox": Row(("eggbox",)),
    "two-widths-2": Row(("two_widths",)),
    "two-widths-8": Row(("two_widths", 8, 0.5, 0.1)),
    "spike": Row(("spike", 20, 0.0)),
    "plateau": Row(("plateau",)),
    **{f"labels-{k}": Row(("labels", k)) for k in (4, 5, 6)},
    **{f"labels-{k}-numpyro": Row(("labels_numpyro", k)) for k in (4, 5)},
    **{f"tones-{k}": Row(("tones", k)) for k in (1, 2)},
    "weak-period": Row(("weak_period",)),
    "wrapped-angles": Row(("wrapped_angles",), periodic=True),
    **{f"planets-{k}": Row(("planets", k), periodic=True) for k in (1, 2)},
}
COUPLED = {
    "well-chain": Row(("well_chain",)),
    "well-chain-128": Row(("well_chain", 128)),
    "spin-glass": Row(("spin_glass",)),
    **{name: Row((name,)) for name in ("bent", "rotors", "students", "rosenbrock", "phi4")},
}
ROWS = POSTERIORS | HIDDEN_MODES | COUPLED
_TRAINED = (
    "slab",
    "growth",
    "horseshoe",
    "sheet",
    "sensors",
    "sky",
    "well-chain",
    "bent",
    "rotors",
)
FLOWS = {f"{name}-flow": ROWS[name] for name in _TRAINED}
_SUBSET = {
    *("slab", "growth", "horseshoe", "sheet", "sensors", "parallax", "rough-numpy", "eggbox"),
    *("labels-4", "tones-1", "rotors", "rosenbrock", "16-mode", "Many Well 32", "Funnel 10"),
}
# Seed by seed, so that a suite that is cut short has something on every row. The release and the
# trained flows take one seed.
CASES = [
    {
        "row": name,
        "seed": seed,
        "release": release,
        "subset": name in _SUBSET and not seed + release,
    }
    for seed in range(SEEDS)
    for name in (*ROWS, *TARGETS, *FLOWS)
    for release in ((False,) if name in FLOWS else (False, True))
    if seed == 0 or not (release or name in FLOWS)
]


def missing_data(case: results.Case) -> str | None:
    if case["release"] and not os.environ.get("MFM_RELEASE"):
        return "MFM_RELEASE"
    return trials.missing_data(ROWS[case["row"]]) if case["row"] in ROWS else None


def run(case: results.Case) -> dict[str, Any]:
    if case["release"]:
        sys.path.insert(0, os.environ["MFM_RELEASE"])
    if case["row"] in TARGETS:
        return trials.run_target(case["row"], case["seed"])
    if case["row"] in FLOWS:
        return trials.run_flow(FLOWS[case["row"]], case["seed"])
    return trials.run(ROWS[case["row"]], case["seed"])
