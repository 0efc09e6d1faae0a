"""The targets that the tests share with the accuracy benchmark."""

from benchmarks.accuracy.posteriors import (
    SCHOOL_EFFECTS,
    SCHOOL_ERRORS,
    logistic_regression,
    raw_regression,
    schools_centred,
    schools_noncentred,
)
from benchmarks.accuracy.targets import (
    banana,
    coupled_wells,
    three_unequal_modes,
    two_groups_of_wells,
    two_well_product,
)

__all__ = [
    "SCHOOL_EFFECTS",
    "SCHOOL_ERRORS",
    "banana",
    "coupled_wells",
    "logistic_regression",
    "raw_regression",
    "schools_centred",
    "schools_noncentred",
    "three_unequal_modes",
    "two_groups_of_wells",
    "two_well_product",
]
