"""The paper's experiments: `preset="paper"` and the defaults on its five targets.

The pines are not distributed here. Set `FINPINES` to a CSV file of their 126 positions on the
unit square; without it the Cox process uses a simulated pattern, and the record says so.
"""

import os
import time
from typing import Any

from benchmarks import results

# The paper's chains, network width and MALA step.
SETTINGS = {
    "4-mode": (128, 128, 0.2),
    "16-mode": (128, 128, 0.2),
    "many-well": (128, 128, 0.1),
}
MIXTURES = ("4-mode", "16-mode")

CASES = [
    *({"target": name, "method": "paper", "steps": 5000, "local_steps": 10} for name in MIXTURES),
    *({"target": name, "method": "paper", "steps": 1000, "local_steps": 100} for name in MIXTURES),
    {"target": "4-mode", "method": "paper", "steps": 1000, "local_steps": 100, "inverted": True},
    {"target": "many-well", "method": "paper", "steps": 1000, "local_steps": 1000},
    *(
        {"target": name, "method": "default", "seed": 0}
        for name in (*SETTINGS, "allen-cahn", "cox")
    ),
]


def run(case: results.Case) -> dict[str, Any]:
    import jax
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks import flow_quality, process

    name, pines = case["target"], os.environ.get("FINPINES")
    if name == "cox" and pines:
        target = bm.targets.log_gaussian_cox(np.loadtxt(pines, delimiter=","))
    elif name == "16-mode":
        target = _published_sixteen_modes()
    else:
        target = bm.targets.BY_NAME[name]()
    key, score_key = jax.random.split(jax.random.key(case.get("seed", 0)))
    record: dict[str, Any] = {"real_data": name == "cox" and bool(pines)}
    started = time.perf_counter()
    if case["method"] == "paper":
        flow, record["local_acceptance"] = _paper_flow(key, target, case)
    elif name != "cox":
        flow = bm.adaptation(target.logdensity_fn).run(key, np.zeros(target.dim))[0][1]["flow"]
    else:
        result = bm.sample(key, target.logdensity_fn, np.zeros(target.dim))
        flow = result.parameters["flow"]
        record |= {
            "chain_mean_logdensity": result.sample_stats["lp"].mean(),
            "warnings": result.warnings,
            "diagnostics": result._measurements._asdict(),
        }
    record |= {"seconds": time.perf_counter() - started, "peak_rss_mb": process.peak_rss_mb()}
    if case["method"] == "paper":
        draws = 1280 if name == "many-well" else 12_800
        return record | flow_quality.measure(score_key, name, target, flow, draws, weigh=False)
    draws = 1024 if name == "cox" else 12_800
    return record | flow_quality.measure(score_key, name, target, flow, draws)


def _published_sixteen_modes() -> Any:
    """The draw in the paper's code (`albcab/mfm`): key 0, float64, and JAX's generator of 2024."""
    import jax
    import numpy as np

    import blackjax_mfm as bm

    with jax.enable_x64(), jax.threefry_partitionable(False):
        keys = jax.random.split(jax.random.key(0), 3)
        means = jax.random.uniform(keys[0], (16, 2), minval=-12.8, maxval=12.8)
        log_variances = np.asarray(jax.random.normal(keys[1], (16, 2))) / 2
        weights = jax.random.dirichlet(keys[2], np.full(16, 4.0))
    return bm.targets.gaussian_mixture(means, np.exp(log_variances / 2), weights)


def _paper_flow(key: Any, target: Any, case: results.Case) -> tuple[Any, float]:
    """The flow, and MALA's acceptance over the last tenth of the run."""
    import numpy as np

    import blackjax_mfm as bm
    from benchmarks.inverted_mala import inverted_mala

    chains, width, step_size = SETTINGS[case["target"]]
    options = {
        "preset": "paper",
        "num_chains": chains,
        "field_width": width,
        "step_size": step_size,
        "num_local_steps": case.get("local_steps"),
        "local_kernel": inverted_mala if case.get("inverted") else None,
    }
    warmup = bm.adaptation(target.logdensity_fn, **options)
    (_, parameters), history = warmup.run(key, np.zeros(target.dim), case["steps"])
    late = history.local_acceptance_rate[-case["steps"] // 10 :]
    return parameters["flow"], float(np.nanmean(late))
