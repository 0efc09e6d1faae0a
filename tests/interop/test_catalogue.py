"""Small fits in a loop compile once, and are calibrated."""

import pytest
from support import recorded_compilations

from benchmarks import catalogue


def test_new_data_compile_nothing():
    catalogue.fit(0, effort=0.25)
    with recorded_compilations() as names:
        catalogue.fit(1, effort=0.25)
    assert names == []


@pytest.mark.slow
def test_the_ranks_of_the_true_values_are_uniform():
    fits = [catalogue.fit(index) for index in range(100)]
    assert min(catalogue.uniformity(fits)) > 0.001
    assert not any(fit["has_warned"] for fit in fits)
