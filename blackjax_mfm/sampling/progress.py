"""A progress bar that is quiet unless somebody can see it."""

import sys
import warnings

import jax
import numpy as np

from blackjax_mfm.adaptation import Phase
from blackjax_mfm.problem import Meter
from blackjax_mfm.sampling.draws import Run
from blackjax_mfm.sampling.goal import Goal

_ADAPTING = "{desc}: step {n_fmt} [{elapsed}{postfix}]"


class Progress:
    def __init__(self, wanted: bool, goal: Goal, meter: Meter) -> None:
        self.goal, self.meter, self.bar = goal, meter, None
        self.details = ""
        visible = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if wanted and visible and jax.process_index() == 0:
            with warnings.catch_warnings(action="ignore"):  # about missing notebook widgets
                from tqdm.auto import tqdm
            self.bar = tqdm(desc="searching", bar_format=_ADAPTING, dynamic_ncols=True, miniters=0)
            meter.on_program = self._count

    def show(self, run: Run) -> None:
        if self.bar is None:
            return
        state = run.warmup.state
        figures = {"temperature": state.temperature, "loss": state.info.loss}
        if run.steps:
            # With `min_ess`, the number of draws is not known.
            if self.bar.total is None and self.goal.min_ess is None:
                self.bar.bar_format = None
                self.bar.reset(self.goal.num_steps)
            if self.goal.thinning:
                self.bar.total = self.goal.thinning * self.goal.num_steps
            phase, count, last = "sampling", len(run.steps), run.steps[-1]
            rates = last.local_acceptance_rate.mean(), last.acceptance_rate.mean()
            figures = {}
            if count.bit_count() == 1:  # at each doubling, since a look sorts all the draws
                self.goal.look(run)
        else:
            phase, count = Phase(int(state.phase)).name.lower(), int(state.num_steps)
            rates = state.info.local_acceptance_rate, state.info.flow_acceptance_rate
        figures |= {"local accept": rates[0], "flow accept": rates[1]}
        shown = [f", {name} {x:.3g}" for name, x in figures.items() if np.isfinite(x)]
        if np.isfinite(self.goal.effective_draws):
            shown.insert(0, f", {self.goal.effective_draws:,.0f} effective draws")
        self.details = "".join(shown)
        self._count(count - self.bar.n)
        self.bar.set_description_str(phase, refresh=phase != self.bar.desc)

    def _count(self, steps: int = 0) -> None:
        """Also between steps, since the search on a slow density takes none for a long time."""
        assert self.bar is not None
        self.bar.set_postfix_str(f"{self.meter.evaluations:,} evaluations{self.details}", False)
        self.bar.update(steps)

    def close(self) -> None:
        if self.bar is not None:
            self.meter.on_program = None
            self.bar.close()
