"""Densities for pool workers. This module imports no JAX, as a user's likelihood need not."""

import os
import sys

import numpy as np

HEAVY = 0.7  # the weight of the mode at negative x[0]; log Z is 0


def two_modes(x, xp=np):
    narrow = np.log(HEAVY / 0.25) - ((x - np.array([-4, 0])) ** 2).sum(-1) / 0.5
    wide = np.log(1 - HEAVY) - ((x - np.array([5, 2])) ** 2).sum(-1) / 2
    return xp.logaddexp(narrow, wide) - np.log(2 * np.pi)


def fails_at_three(x):
    if (x[..., 0] == 3).any():
        raise ZeroDivisionError("no orbit")
    return two_modes(x)


def has_jax(_):
    return "jax" in sys.modules


class Recorded:
    def __init__(self, fn=two_modes, fails_after=np.inf):
        self.fn, self.fails_after, self.points = fn, fails_after, []

    def __call__(self, x):
        self.points += map(tuple, np.atleast_2d(x).tolist())
        if len(self.points) > self.fails_after:
            raise ZeroDivisionError("no orbit")
        return self.fn(x)


class DiesOnce:
    """Ends the first process that is asked for a thousand points."""

    points = 0  # in this process

    def __init__(self, marker):
        self.marker = marker

    def __call__(self, x):
        DiesOnce.points += len(x)
        if DiesOnce.points > 1000 and not self.marker.exists():
            self.marker.touch()
            os._exit(9)
        return two_modes(x)
