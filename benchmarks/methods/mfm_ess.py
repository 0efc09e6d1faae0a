"""This package, asked for the effective draws that the comparison is about."""

from functools import partial

from benchmarks.methods import mfm
from benchmarks.metrics import EFFECTIVE_DRAWS

run = partial(mfm.run, min_ess=EFFECTIVE_DRAWS)
