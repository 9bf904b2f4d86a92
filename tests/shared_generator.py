"""A user's file with a random generator at its top. Every worker imports its own."""

import numpy as np

SHARED = np.random.default_rng(0)


def draw_from_a_global(_):
    return SHARED.normal()
