"""What the network and the tempered move each add to the fitted law, in equal time."""

import time
from typing import Any

from benchmarks import results
from benchmarks.suites.flows import ROWS

CASES = [{"row": name} for name in ROWS]
SECONDS = 4  # of one core's time, for the draws of each variant
_FEWEST_DRAWS = 8


def run(case: results.Case) -> dict[str, Any]:
    """One adaptation; then each variant draws from its chains, after a step that compiles."""
    import jax
    import numpy as np

    jax.config.update("jax_enable_x64", True)

    from benchmarks import trials
    from blackjax_mfm.adaptation import HostFlow, Job, Phase, advance, begin, ladders, resolve
    from blackjax_mfm.base import host_key
    from blackjax_mfm.diagnostics import effective_draws, effective_fraction
    from blackjax_mfm.runtime import sparing_blas
    from blackjax_mfm.sampling.draws import full_step, stack

    problem, options = trials.instance(ROWS[case["row"]], 0)
    job = Job.of(problem.logdensity_fn, problem.position, resolve(options))

    def measured(warmup: Any) -> dict[str, float]:
        flow = HostFlow.of(warmup.state.model, job).as_sampled(warmup.key, job)
        references = np.random.default_rng(0).normal(size=(2048, job.space.dim))
        ess = effective_fraction(flow.weigh(references, job.evaluator()).log_weights)
        full_step(warmup.key, warmup, job)
        steps, started = list[Any](), time.process_time()
        while (spent := time.process_time() - started) < SECONDS or len(steps) < _FEWEST_DRAWS:
            warmup, step = full_step(host_key(warmup.key, 4, len(steps)), warmup, job)
            steps.append(step)
        # Chains that never move still count as one draw each.
        gained = max(effective_draws(stack(tuple(steps)).coordinates) - job.ensemble_size, 0)
        return {"flow_ess": ess, "draws_a_second": gained / spent}

    with sparing_blas(job.space.dim), np.errstate(all="ignore"):
        warmup, training = begin(jax.random.key(0), job), 0.0
        job = job.at(warmup.state.space)
        while not warmup.is_done:
            started, trains = time.process_time(), Phase.TRAINING.is_current(warmup.state)
            warmup = advance(warmup, job)
            training += (time.process_time() - started) * bool(trains)
        model = warmup.state.model
        network = warmup._replace(state=warmup.state.tuning_with(num_temperatures=0))
        fitted = network.with_state(model=model.with_weights(model.weights, np.False_))
        variants = {"fitted": fitted, "tempered": ladders.choose(fitted, job)}
        variants |= {"network": network} if model.pruned().network else {}
        return {"training_seconds": training} | {k: measured(v) for k, v in variants.items()}
