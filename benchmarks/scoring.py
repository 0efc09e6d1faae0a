"""Turn one sampler run into its recorded figures."""

from typing import Any

import jax
import numpy as np

from benchmarks import metrics, problems, process
from benchmarks.methods import Run


def score(problem: problems.Problem, run: Run) -> dict[str, Any]:
    peak_rss_mb = process.peak_rss_mb()  # read before scoring allocates anything
    indicate = jax.jit(jax.vmap(problem.target.mode_indicators))
    indicators = np.stack([indicate(chain) for chain in np.asarray(run.draws)])
    exact = problems.reference_weights(problem)
    result = {
        "num_chains": indicators.shape[0],
        "num_draws": indicators.shape[0] * indicators.shape[1],
        "setup_seconds": run.setup_seconds,
        "production_seconds": run.production_seconds,
        "setup_evaluations": run.setup_evaluations,
        "production_evaluations": run.production_evaluations,
        "evaluations": run.setup_evaluations + run.production_evaluations,
        "peak_rss_mb": peak_rss_mb,
        "log_evidence": run.log_evidence,
        "log_evidence_error": None,
        **metrics.weight_errors(indicators, exact),
    }
    if run.log_evidence is not None:
        result["log_evidence_error"] = run.log_evidence - problems.reference_log_evidence(problem)
    result |= metrics.chain_efficiency(indicators, exact)
    result |= metrics.cost_to_effective_draws(result, result["ess"], result["is_mixing"])
    return {**result, "settings": run.settings, "diagnostics": run.diagnostics}
