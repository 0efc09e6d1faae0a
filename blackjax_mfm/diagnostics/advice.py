"""Turn a run's measurements into warnings that say what went wrong and what to change."""

from typing import NamedTuple

NESTED_RHAT_LIMIT = 1.02
STANDSTILL = 20  # steps
_OUTSIDE_LIMIT, _UNSEEN_LIMIT = 0.02, 0.05  # shares of the mass
_STUCK_SHARE = 0.005  # of the draws: two of 256 chains that never move
_ROUND_TRIP_LIMIT = 0.05
_FAILED_SHARE = 0.02
_ROUNDING_LIMIT = 0.03  # in log density, or in conditional standard deviations
_EVIDENCE_ERROR_LIMIT = 0.25
TRUSTED_ESS = 0.3  # of importance weights, which then show any mass that the chains lack
WEIGHTED_DRAWS = 100  # effective ones, which then show a tenth of the mass that the chains lack
_SHIFT_LIMIT = 5  # standard errors, which the worst of hundreds of coordinates stays within
_EFFECTIVE_DRAWS = 1500  # a mode's share then has a standard error under 0.013


class Measurements(NamedTuple):
    """The entries of `Result.diagnostics` that a run measures; see docs/diagnostics.md."""

    log_evidence: float
    log_evidence_error: float
    evidence_gap: float
    flow_ess: float
    annealed_ess: float
    annealed_shift: float
    weighted_draws: float
    effective_draws: float
    pareto_k: float
    round_trip_error: float
    temperature: float
    nested_rhat: float
    neglected_mass: float
    outside_mass: float
    unseen_mass: float
    smallest_basin: float
    stuck_share: float
    stuck_draws: float
    flow_acceptance_rate: float
    local_acceptance_rate: float
    failed_share: float
    rounding_error: float
    raised_near_draws: float
    uncovered_modes: float  # always NaN, since `outside_mass` has taken its place
    num_explorations: int
    failed_solves: int
    raised_points: int
    logdensity_evaluations: int
    gradient_evaluations: int
    has_unlisted_modes: bool
    is_noisy: bool
    evidence_method: str
    slowest: str
    dtype: str
    divergence: str
    held_chains: int = 0  # a saved result may lack it


def unfinished_tempering(temperature: float) -> list[str]:
    if temperature == 1:
        return []
    return [
        f"Tempering unfinished: it stopped at temperature {temperature:.3g}, not 1, so modes may "
        "be missing or wrongly weighted. Raise num_steps or leave it out, or pass a base closer "
        "to the target, such as the prior."
    ]


def warnings_for(d: Measurements) -> list[str]:
    """A NaN measurement fails its check."""
    messages = unfinished_tempering(d.temperature)
    if not d.nested_rhat <= NESTED_RHAT_LIMIT:
        messages.append(
            f"Chains are not crossing between modes, or mix slowly: nested R-hat is "
            f"{d.nested_rhat:.3f} for {d.slowest} (limit {NESTED_RHAT_LIMIT}), so weights "
            "may be wrong. Raise effort or num_samples, "
            "or reparametrise. If a parameter keeps drifting, the density may be improper."
        )
    if d.neglected_mass > 0:
        messages.append(
            f"Chains are not crossing between modes: the search found modes with about "
            f"{d.neglected_mass:.0%} of the mass that hold almost no draws. "
            "Raise effort, or leave num_steps out."
        )
    if not d.annealed_shift <= _SHIFT_LIMIT:
        messages.append(
            f"Chains are not crossing between modes: weighted draws, which owe nothing to the "
            f"chains, lie {d.annealed_shift:.0f} standard errors from theirs, so weights may be "
            "wrong. Raise effort, or reparametrise."
        )
    if d.outside_mass > _OUTSIDE_LIMIT:
        messages.append(
            f"The search for modes did not settle: after {d.num_explorations} explorations, about "
            f"{d.outside_mass:.0%} of the mass is new, outside the flow. Draws and log_evidence "
            "may lack it. Leave num_steps out, narrow the prior, or raise effort."
        )
    if d.unseen_mass > _UNSEEN_LIMIT:
        messages.append(
            f"The search for modes did not settle: modes with {d.unseen_mass:.0%} of the mass were "
            "reached only once, so others are likely to be unseen. Narrow the prior, pass "
            "known modes as initial_positions, and compare log_evidence between keys."
        )
    # Chains that all lack the same light modes agree with each other, so R-hat is blind. Enough
    # weighted draws can vouch for them in a good flow's place, if they also mix.
    is_vouched_for = d.weighted_draws >= WEIGHTED_DRAWS and d.effective_draws >= _EFFECTIVE_DRAWS
    if d.has_unlisted_modes and not (d.flow_ess >= TRUSTED_ESS or is_vouched_for):
        messages.append(
            f"Mode weights are unchecked: there are more modes than the search can list, and the "
            f"flow fits them poorly (flow ESS {d.flow_ess:.2g}; {d.weighted_draws:.0f} weighted "
            f"and {d.effective_draws:.0f} chain draws are effective), so light modes may get too "
            "few draws. Raise effort or num_samples, or use coordinates that are closer to "
            "independent."
        )
    if d.stuck_draws > _STUCK_SHARE:
        messages.append(
            f"Chains are stuck: {d.stuck_share:.1%} of them did not move for {STANDSTILL} "
            "steps or more, so narrow regions are poorly explored. Use a non-centred "
            "parametrisation, declare hard limits with bounds, or leave step_size to be tuned."
        )
    if d.held_chains:
        messages.append(
            f"Chains are held far out: {d.held_chains} stayed beyond nearly all other draws, which "
            "distorts means and standard deviations, but hardly quantiles. The cause is a very "
            "light mode, a thin tail, or rounding in a neck. Raise effort, reparametrise, or use "
            "float64."
        )
    if not d.log_evidence_error <= _EVIDENCE_ERROR_LIMIT or d.evidence_gap > 0:
        detail = f"two estimates differ by {d.evidence_gap:.2g}"
        detail = detail if d.evidence_gap > 0 else f"its error is {d.log_evidence_error:.2g}"
        messages.append(
            f"Importance weights are unreliable (flow ESS {d.flow_ess:.2g}, Pareto k "
            f"{d.pareto_k:.2f}): do not trust log_evidence, as {detail}, and the draws may "
            "miss mass. Raise effort, leave num_steps out, or reparametrise."
        )
    if not d.round_trip_error <= _ROUND_TRIP_LIMIT or d.failed_share > _FAILED_SHARE:
        messages.append(
            f"The ODE solver is too coarse: round trips are off by {d.round_trip_error:.2g} "
            f"in log density and {d.failed_share:.1%} of solves failed, which biases the "
            "draws. Pass solver=flows.FixedSteps(n) with more steps, or flows.AdaptiveSteps()."
        )
    if d.is_noisy and d.rounding_error > _ROUNDING_LIMIT:
        messages.append(
            f"The log density is noisy: it jumps by {d.rounding_error:.2g} or more between "
            "neighbouring points. Draws and log_evidence are those of the noisy density. If the "
            "noise is not meant, tighten any solver's tolerance, or remove terms that cancel."
        )
    elif not d.rounding_error <= _ROUNDING_LIMIT:
        remedy = "Enable x64 with jax.config.update('jax_enable_x64', True) and a float64 position"
        if d.dtype == "float64":
            remedy = "Remove large constants from the log density"
        messages.append(
            f"{d.dtype} is too coarse for this density, or the density is noisy: rounding "
            f"moves it by about {d.rounding_error:.2g}. {remedy}, or recentre the parameters."
        )
    if d.raised_near_draws:
        messages.append(
            f"The log density raises next to the draws: at {d.raised_near_draws:.2%} of the "
            f"points one local step away, and {d.raised_points:,} points in all. Each counted "
            "as zero density, which cuts off the posterior there. Mend the cause, such as a "
            "solver's max_steps, or return -inf where zero is meant."
        )
    if d.divergence == "hutchinson":
        messages.append(
            "Hutchinson's estimator biases the acceptance ratio, so the draws are approximate. "
            "Use divergence='exact' for exact ones."
        )
    return messages
