"""A hundred small fits in one process: their time, their compilations and their calibration."""

from typing import Any

import numpy as np

from benchmarks import results

_FITS = 100
CASES = [{"options": {}}, {"options": {"effort": 0.25, "min_ess": 1000}}]


def run(case: results.Case) -> dict[str, Any]:
    import jax

    from benchmarks import catalogue

    compilations, fits = [], []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append(len(fits))

    jax.monitoring.register_event_duration_secs_listener(listen)
    for index in range(_FITS):
        fits.append(catalogue.fit(index, **case["options"]))
    return {
        "first_seconds": fits[0]["cpu_seconds"],
        "later_seconds": np.median([fit["cpu_seconds"] for fit in fits[1:]]),
        "evaluations": np.median([fit["evaluations"] for fit in fits]),
        "later_fits_that_compiled": len(set(compilations) - {0}),
        "warned": sum(fit["has_warned"] for fit in fits),
        "least_p_value": min(catalogue.uniformity(fits)),
    }
