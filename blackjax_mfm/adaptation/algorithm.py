"""One step of the paper's Algorithm 1: temper, move the chains, fit the flow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation import flow_matching, refits
from blackjax_mfm.adaptation.execution import Runner
from blackjax_mfm.adaptation.moves import Mover
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.rehearsal import Rehearsal
from blackjax_mfm.adaptation.state import AdaptationInfo, AdaptationState, Phase, push
from blackjax_mfm.adaptation.tempering import heat_step

State = AdaptationState

_STAGE_STEPS = 8, 16  # local steps at each temperature; MALA slows as the cube root of dim
_FLOW_ACCEPTANCE = 0.25  # below this, the flow move shortens its step


def step(key: PRNGKeyArray, state: State, problem: Problem, runner: Runner) -> State:
    """The next state, which carries the step's `info`."""
    recipe, stages, when = problem.options.recipe, _Stages(key, problem, runner), runner.when
    nothing = state.temperature * np.nan
    info = AdaptationInfo(state.temperature, nothing, nothing, nothing, *[0 * state.num_steps] * 2)
    state = replace(state, num_steps=state.num_steps + 1, info=info)

    state = when(state.temperature < 1, stages.heat, state)
    if recipe.searches:
        state = when(state.phase == Phase.TEMPERING.value, stages.follow_temperature, state)
    flow_is_due = state.phase > Phase.TEMPERING.value
    local_is_due = state.num_steps > 0
    if recipe.one_move_a_step:
        flow_is_due = state.num_steps % (state.tuning.num_local_steps + 1) == 0
        local_is_due = ~flow_is_due
    state = when(local_is_due, stages.move_locally, state)
    state = when(flow_is_due, stages.move_by_flow, state)

    learning = ((state.temperature == 1) | (not recipe.searches)) & (
        state.phase < Phase.FROZEN.value
    )
    state = when(learning, stages.remember, state)
    state = when(state.phase == Phase.TRAINING.value, stages.train, state)
    if recipe.searches:
        state = when(refits.is_due(state), stages.reshape, state)
    return state


def rehearse(state: State, problem: Problem, phase: Phase) -> None:
    """Start compiling the programs that `phase` is the first to need."""
    if problem.options.mesh is not None or not problem.options.recipe.searches:
        return
    with Rehearsal(problem.eager) as runner:
        stages = _Stages(state.seed, problem, runner)
        needed = {
            Phase.TEMPERING: (stages.move_locally, stages.restate, stages.remember),
            Phase.TRAINING: (stages.train, stages.move_by_flow),
        }
        for stage in needed[phase]:
            state = stage(state)


@dataclass(frozen=True)
class _Stages:
    key: PRNGKeyArray
    problem: Problem
    runner: Runner

    @property
    def mover(self) -> Mover:
        return Mover(self.problem, self.runner)

    def heat(self, state: State) -> State:
        state = self.restate(state)
        if self.problem.options.recipe.searches:
            state = self.runner.when(state.temperature == 1, self._reseed, state)
        return state

    def follow_temperature(self, state: State) -> State:
        _, tuning = self.runner.on_host(refits.precondition, (state.chains, state.tuning))
        return replace(state, tuning=tuning)

    def move_locally(self, state: State) -> State:
        options, tuning = self.problem.options, state.tuning
        # While tempering there are no flow moves, so local steps do all the mixing.
        stage_steps = int(np.clip(4 * self.problem.space.dim ** (1 / 3), *_STAGE_STEPS))
        shortfall = (stage_steps - tuning.num_local_steps).clip(min=0)
        count = tuning.num_local_steps + shortfall * (state.phase == Phase.TEMPERING.value)
        if options.recipe.one_move_a_step:
            count = count.clip(max=1)
        chains, info = self.mover.locally(
            self.key, replace(state, tuning=tuning._replace(num_local_steps=count))
        )
        acceptance = info.acceptance_rate.mean()
        if options.step_size is None:
            surplus = acceptance - options.recipe.local_acceptance
            tuning = tuning._replace(step_size=(tuning.step_size * 4**surplus).clip(1e-30, 1e30))
        state = replace(state, chains=chains, tuning=tuning)
        return _report(state, info.gradient_evaluations.sum(), local_acceptance_rate=acceptance)

    def move_by_flow(self, state: State) -> State:
        chains, (rates, _, failures) = self.mover.by_flow(self.key, state)
        step_size = state.tuning.flow_step_size * 4 ** (rates.mean() - _FLOW_ACCEPTANCE)
        tuning = state.tuning._replace(flow_step_size=step_size.clip(0.01, 1))
        state = replace(state, chains=chains, tuning=tuning)
        outcome = {"flow_acceptance_rate": rates.mean(), "failed_solves": failures.sum()}
        return _report(state, len(rates), **outcome)

    def remember(self, state: State) -> State:
        return replace(state, buffer=self.runner.run(push, state.buffer, state.chains))

    def train(self, state: State) -> State:
        problem, options = self.problem, self.problem.options
        examples = state.buffer.examples(problem.ensemble_size)
        data = (examples, state.scales, *problem.field_context)
        model, trainer, loss = flow_matching.train(
            self.key, state.model, state.trainer, *data, options, self.runner
        )
        return _report(replace(state, model=model, trainer=trainer), 0, loss=loss)

    def reshape(self, state: State) -> State:
        return self.runner.on_host(lambda old: refits.refit_flow(old, self.problem.options), state)

    def restate(self, state: State) -> State:
        options, positions = self.problem.options, state.chains.position
        chains, temperature = self.runner.run(
            heat_step,
            self.key,
            self.mover.density(state).base,
            state.temperature,
            self.problem.placement,
            positions,
            self.mover.evaluate(positions),
            options.target_ess,
            options.recipe.searches,
        )
        state = replace(state, chains=chains, temperature=temperature)
        return _report(state, self.problem.ensemble_size, temperature=temperature)

    def _reseed(self, state: State) -> State:
        return self.restate(self.runner.on_host(refits.reseed_modes, state))


def _report(state: State, evaluations: Any, **values: Any) -> State:
    values["gradient_evaluations"] = state.info.gradient_evaluations + evaluations
    return replace(state, info=state.info._replace(**values))
