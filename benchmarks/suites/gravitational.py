"""An injected black-hole merger, through bilby: ours beside its default sampler. It needs lalsuite.

Two detectors see 4 seconds of simulated noise. Chirp mass, mass ratio, distance, inclination and
phase are free.
"""

import math
import tempfile
import time
import warnings
from typing import Any

from benchmarks import results

CASES = [{"sampler": sampler} for sampler in ("mfm", "dynesty")]
_DURATION, _RATE = 4, 1024
_INJECTION = {
    **{"chirp_mass": 28.0, "mass_ratio": 0.8, "luminosity_distance": 2000.0, "theta_jn": 0.4},
    **{"phase": 1.3, "psi": 2.659, "ra": 1.375, "dec": -1.2108, "geocent_time": 1126259642.413},
    **{"chi_1": 0.0, "chi_2": 0.0},
}


def run(case: results.Case) -> dict[str, Any]:
    import bilby

    bilby.core.utils.logger.setLevel("WARNING")
    likelihood, priors = _problem(bilby)
    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        options = {"outdir": folder, "save": False, "seed": 0}
        result = bilby.run_sampler(likelihood, priors, sampler=case["sampler"], **options)
    seconds, ours = time.process_time() - started, result.meta_data.get("mfm")
    draws = result.posterior[result.search_parameter_keys]
    return {
        "cpu_seconds": seconds,
        "evaluations": result.num_likelihood_evaluations,
        "effective_draws": ours["diagnostics"]["effective_draws"] if ours else len(draws),
        "log_bayes_factor": result.log_bayes_factor,
        "error": result.log_evidence_err,
        "warnings": ours["warnings"] if ours else [],
        "means": draws.mean().to_dict(),
        "sds": draws.std().to_dict(),
    }


def _problem(bilby: Any) -> tuple[Any, Any]:
    bilby.core.utils.random.seed(0)
    waveforms = bilby.gw.WaveformGenerator(
        duration=_DURATION,
        sampling_frequency=_RATE,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", "minimum_frequency": 20.0},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    start = _INJECTION["geocent_time"] - _DURATION / 2
    detectors.set_strain_data_from_power_spectral_densities(_RATE, _DURATION, start)
    detectors.inject_signal(waveform_generator=waveforms, parameters=_INJECTION)
    prior = bilby.core.prior
    free = {
        "chirp_mass": prior.Uniform(20, 40),
        "mass_ratio": prior.Uniform(0.25, 1),
        "luminosity_distance": prior.PowerLaw(2, 100, 5000),
        "theta_jn": prior.Sine(),
        "phase": prior.Uniform(0, 2 * math.pi, boundary="periodic"),
    }
    likelihood = bilby.gw.GravitationalWaveTransient(detectors, waveforms)
    return likelihood, prior.PriorDict(_INJECTION | free)
