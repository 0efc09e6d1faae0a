"""When there are enough draws: `num_samples` of them, or `min_ess` effective ones."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import effective_draws
from blackjax_mfm.exploration import Modes
from blackjax_mfm.sampling.draws import SURVEY_STEPS, Run, Step, stack

FEWEST_DRAWS = 8  # a chain, for any estimate of how it mixes
_LIGHTEST_MODE, _MOST_MODES = 0.01, 32  # a rarer indicator's autocorrelation is mostly noise
_LOOKS_A_DOUBLING = 16  # so a run overshoots by at most a sixteenth, and looking costs little
_MARGIN = 1.03  # for stopping at the first estimate that passes, which favours a lucky one
# A mode that is rarely entered and rarely left escapes a pilot. The chains then go on, and are
# thinned, if their effective draws are fewer than both a check for such modes needs and this share.
THINNING, _ENOUGH, _ENOUGH_SHARE = 4, 1600, 1 / 8


@dataclass
class Goal:
    num_chains: int
    most_samples: int
    min_ess: float | None
    may_thin: bool = False
    thinning: int | None = None  # once the first draws have decided it
    effective_draws: float = np.nan  # at the latest look
    labels: list[HostArray] = field(default_factory=list)  # each step's modes, kept between looks

    @property
    def num_steps(self) -> int:
        return max(self.most_samples, SURVEY_STEPS)

    def is_met(self, run: Run) -> bool:
        count = len(run.steps)
        if count >= self.num_steps:
            if self.thinning is None:
                self.thinning = self._thinning(run)
            return count >= self.thinning * self.num_steps
        pause = max(2 ** (count.bit_length() - 1) // _LOOKS_A_DOUBLING, 2)
        if self.min_ess is None or count < SURVEY_STEPS or count % pause:
            return False
        wanted = _MARGIN * self.min_ess
        return count * self.num_chains >= wanted and self.look(run) >= wanted

    def thinned(self, steps: tuple[Step, ...]) -> tuple[Step, ...]:
        """Evenly spaced, as far apart as the run got to take them."""
        stride = max(min(self.thinning or 1, len(steps) // self.num_steps), 1)
        return steps[stride - 1 :: stride][: self.num_steps]

    def _thinning(self, run: Run) -> int:
        if not self.may_thin:
            return 1
        found = effective_draws(stack(run.steps[: self.num_steps]).coordinates)
        enough = min(_ENOUGH, _ENOUGH_SHARE * self.num_chains * self.num_steps)
        # Chains that never move count as one draw each, however long they run.
        hoped = self.num_chains + THINNING * (found - self.num_chains)
        return THINNING if found < enough < hoped else 1

    def look(self, run: Run) -> float:
        """The effective draws of the slowest parameter or mode indicator."""
        steps = run.steps[: self.most_samples]
        if len(steps) < FEWEST_DRAWS:
            return np.nan
        if len(self.labels) == len(steps):
            return self.effective_draws
        draws = np.stack([step.coordinates[: self.num_chains] for step in steps], axis=1)
        known = run.warmup.state.modes.astype(float).main()
        self.labels += list(_owners(known, draws[:, len(self.labels) :]).T)
        labels = np.transpose(self.labels)
        modes, counts = np.unique(labels, return_counts=True)
        is_notable = np.minimum(counts, labels.size - counts) > _LIGHTEST_MODE * labels.size
        modes = modes[is_notable][np.argsort(-counts[is_notable])[:_MOST_MODES]]
        sizes = [effective_size(_normal_scores(x)) for x in np.moveaxis(draws, 2, 0)]
        self.effective_draws = min(sizes + [effective_size(labels == mode) for mode in modes])
        return self.effective_draws


def effective_size(values: HostArray) -> float:
    """Geyer's initial monotone sequence on split chains, for values shaped (chain, draw).

    Not BlackJAX's, which would compile anew for every length.
    """
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]]).astype(float)
    means = halves.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(halves - means, 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=0))[:length] / length
    if not (variance := covariances[0] + means.var(ddof=1)) > 0:
        return 0.0
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / variance
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    return halves.size / max(2 * float(np.minimum.accumulate(pairs).clip(min=0).sum()) - 1, 1)


def _owners(modes: Modes, coordinates: HostArray) -> HostArray:
    """The listed mode of each draw. Among too many to list, one that is in none of them has -1."""
    if not modes.size:
        return np.full(coordinates.shape[:2], -1)
    owners, is_within = modes.owners(coordinates.reshape(-1, coordinates.shape[2]))
    return np.where(is_within | modes.complete, owners, -1).reshape(coordinates.shape[:2])


def _normal_scores(values: HostArray) -> HostArray:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - counts / 2) / values.size)[which].reshape(values.shape)
