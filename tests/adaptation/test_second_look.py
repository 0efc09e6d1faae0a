"""Mass that the first search missed is taken in, or else warned of."""

import jax
import numpy as np
import pytest
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.adaptation import opening, second_look
from blackjax_mfm.exploration import Search

KEY = jax.random.key(0)
APART = bm.targets.gaussian_mixture([[-30, 0], [30, 0]], [[0.05], [0.2]], [0.7, 0.3])


@pytest.fixture(autouse=True)
def blind_first_search(monkeypatch):
    class Blind(Search):
        def _wave(self, by_symmetry):
            self.num_waves += 1

    def search(job, rng, known=None):
        kind = Blind if known is None else Search
        return kind(rng, job.evaluator(), job.starts, job.draw_prior, known)

    monkeypatch.setattr(opening.Job, "search", search)


def test_a_missed_mode_is_taken_in():
    result = bm.sample(KEY, APART.logdensity_fn, np.array([30.0, 0]))
    assert result.diagnostics["num_explorations"] == 3
    assert_expectation(result.samples[..., 0] < 0, 0.7)
    assert_evidence(result, 0)


@pytest.mark.slow
def test_adaptation_takes_it_in_too():
    (state, _), _ = bm.adaptation(APART.logdensity_fn).run(KEY, np.array([30.0, 0]))
    assert_expectation(state.position[:, :1] < 0, 0.7)


def test_mass_that_stays_outside_warns_and_widens_the_error(monkeypatch):
    monkeypatch.setattr(second_look, "MOST_LOOKS", 1)
    with pytest.warns(bm.MFMWarning):
        result = bm.sample(KEY, APART.logdensity_fn, np.array([30.0, 0]))
    # 1,024 draws of the modes measure it to 0.004.
    assert (outside := result.diagnostics["outside_mass"]) == pytest.approx(0.7, abs=0.016)
    assert any("not settle" in x and f"{outside:.0%} of the mass" in x for x in result.warnings)
    assert result.log_evidence == pytest.approx(np.log(0.3), abs=0.02)
    assert abs(result.log_evidence) < 2 * result.log_evidence_error
