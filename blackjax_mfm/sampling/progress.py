"""A progress bar that is quiet unless somebody can see it."""

import sys
import warnings

import jax
import numpy as np

from blackjax_mfm.adaptation import Phase
from blackjax_mfm.sampling.draws import Run

_ADAPTING = "{desc}: step {n_fmt} [{elapsed}{postfix}]"


class Progress:
    def __init__(self, wanted: bool, num_draws: int) -> None:
        self.num_draws, self.bar = num_draws, None
        visible = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if wanted and visible and jax.process_index() == 0:
            with warnings.catch_warnings(action="ignore"):  # about missing notebook widgets
                from tqdm.auto import tqdm
            self.bar = tqdm(desc="searching", bar_format=_ADAPTING, dynamic_ncols=True, miniters=0)

    def show(self, run: Run) -> None:
        if self.bar is None:
            return
        state = run.warmup.state
        figures = {"temperature": state.temperature, "loss": state.info.loss}
        if run.steps:
            if self.bar.total is None:
                self.bar.bar_format = None
                self.bar.reset(self.num_draws)
            phase, count, last = "sampling", len(run.steps), run.steps[-1]
            rates = last.local_acceptance_rate.mean(), last.acceptance_rate.mean()
            figures = {}
        else:
            phase, count = Phase(int(state.phase)).name.lower(), int(state.num_steps)
            rates = state.info.local_acceptance_rate, state.info.flow_acceptance_rate
        figures |= {"local accept": rates[0], "flow accept": rates[1]}
        text = ", ".join(f"{name} {x:.3g}" for name, x in figures.items() if np.isfinite(x))
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.set_description_str(phase, refresh=phase != self.bar.desc)
        self.bar.update(count - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
