from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from blackjax_mfm.exploration import Modes
from blackjax_mfm.sampling.valleys import label_draws, ways_between


@pytest.mark.parametrize(
    ("centres", "scales", "expected"),
    [
        ([0, 1.5, 3, 4.5], [1, 1, 1, 1], 1),  # a ridge
        ([0, 1.5, 9], [1, 1, 1], 2),
        ([0, 0.1], [1, 1e-3], 2),  # a spike on a slab
        ([-4, 0, 4], [1, 5, 1], 2),  # the base goes with one of its peaks, and does not link them
    ],
)
def test_gaussians_with_no_valley_between_them_are_one_mode(centres, scales, expected):
    rng, scales = np.random.default_rng(0), np.array(scales)
    centres = np.c_[centres, np.zeros(len(scales))]

    def evaluate(x):
        terms = stats.norm.logpdf(x[:, None], centres, scales[:, None]).sum(axis=2)
        return logsumexp(terms, axis=1), None

    modes = Modes.of(centres, scales[:, None, None] * np.eye(2), 0 * scales, evaluate(centres)[0])
    modes = modes._replace(complete=np.array(True))
    draws = modes.draw(rng, rng.integers(modes.size, size=4000))
    labels = label_draws(
        modes,
        ways_between(modes, SimpleNamespace(values=lambda x: evaluate(x)[0])),
        draws[None],
        evaluate(draws)[0][None],
    )
    assert len(np.unique(labels)) == expected
