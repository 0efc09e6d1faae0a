"""Problems whose modes are hard to find or to learn, each with an answer that needs no sampler.

They need float64, which the caller switches on.
"""

from benchmarks.hard.angles import rotors, wrapped_angles
from benchmarks.hard.clusters import labels, labels_numpyro
from benchmarks.hard.constraints import arm, ordered, sheet
from benchmarks.hard.landscapes import eggbox, plateau, rosenbrock
from benchmarks.hard.lensing import parallax
from benchmarks.hard.mixtures import spike, students, two_widths
from benchmarks.hard.noise import rough
from benchmarks.hard.orbits import planets, simulated_velocities
from benchmarks.hard.ordinary import logistic, lotka_volterra
from benchmarks.hard.problem import Answer, Problem
from benchmarks.hard.regressions import blurred, horseshoe, slab
from benchmarks.hard.series import changes, decays, growth
from benchmarks.hard.signals import tones, weak_period
from benchmarks.hard.spins import phi4, spin_glass
from benchmarks.hard.symmetric import network, sensors
from benchmarks.hard.waves import sky
from benchmarks.hard.wells import bent, well_chain

__all__ = [
    "Answer",
    "Problem",
    "arm",
    "bent",
    "blurred",
    "changes",
    "decays",
    "eggbox",
    "growth",
    "horseshoe",
    "labels",
    "labels_numpyro",
    "logistic",
    "lotka_volterra",
    "network",
    "ordered",
    "parallax",
    "phi4",
    "planets",
    "plateau",
    "rosenbrock",
    "rotors",
    "rough",
    "sensors",
    "sheet",
    "simulated_velocities",
    "sky",
    "slab",
    "spike",
    "spin_glass",
    "students",
    "tones",
    "two_widths",
    "weak_period",
    "well_chain",
    "wrapped_angles",
]
