"""Pictures of a run. Each function returns a Matplotlib figure, and needs the `plot` extra."""

from blackjax_mfm.plots.corner_plot import corner
from blackjax_mfm.plots.overviews import history, modes, pairs, transport

__all__ = ["corner", "history", "modes", "pairs", "transport"]
