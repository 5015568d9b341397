"""Families in which every matrix is free."""

import attrs
import numpy as np

import sysidkit as sk


@attrs.frozen
class BilinearObservation(sk.MatrixModel):
    """Linear dynamics observed through C[0] + sum_i u[i] C[i+1]."""

    def features(self, u: sk.Array) -> sk.Array:
        return np.column_stack([np.ones(len(u)), u])


@attrs.frozen
class Linear(sk.MatrixModel):
    """Linear dynamics observed through one matrix C."""

    C: sk.Array = sk.parameter("output", "state", start=0)
