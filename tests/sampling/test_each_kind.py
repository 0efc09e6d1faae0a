"""A small default run on each kind of hard problem. The scorecard has them at full size."""

import pytest

from benchmarks import trials
from benchmarks.trials import Row

KINDS = {
    "narrow mode": Row(("two_widths", 8, 0.5, 0.1)),
    "spike on a slab": Row(("spike", 8, 0.0)),
    "peaks cut by bounds": Row(("eggbox",)),
    "label switching": Row(("labels", 3)),
    "aliases": Row(("tones", 1)),
    "coupled wells": Row(("well_chain", 6)),
    "curved valley": Row(("rosenbrock", 4)),
    "neck": Row(("horseshoe", 4)),
    "walls": Row(("ordered", 4)),
    "no gradient": Row(("plateau", 3)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_is_right_and_unwarned(kind):
    run = trials.run(KINDS[kind], seed=0)
    assert trials.verdict(run) == "right", run
    assert abs(run["log_evidence"] - run["exact_log_evidence"]) < 4 * run["log_evidence_error"]
