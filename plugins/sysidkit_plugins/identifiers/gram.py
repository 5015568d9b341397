"""Solves normal equations that may be singular."""

import numpy as np

import sysidkit as sk


def solve_gram(gram: sk.Array, right: sk.Array) -> sk.Array:
    """gram^-1 right. A ridge at the level of rounding leaves alone the directions that the data do not reach."""
    diagonal = gram.diagonal()
    return np.linalg.solve(gram + np.diag(1e-14 * diagonal + 1e-20 * diagonal.max(initial=0) + 1e-300), right)
