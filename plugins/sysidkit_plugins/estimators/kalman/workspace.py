"""The padded arrays that the kernels work in, and the choice of kernel for a size."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk

TAPE_BYTES = 2**22  # Longer records are checkpointed, so that the tape stays in cache and memory does not grow.


class Shape(NamedTuple):
    """A class of sizes that shares one pair of kernels. A size of 0 is left to run time."""

    states: int
    state_lanes: int
    outputs: int
    output_lanes: int


def shape_for(states: int, outputs: int) -> Shape:
    """Few classes, because each costs seconds to compile once. Every class gives the same result."""
    if states <= 2 and outputs == 1:
        return Shape(2, 2, 1, 1)
    if outputs > 12:
        return Shape(0, 16, 0, 16)
    if states <= 4:
        return Shape(4, 4, 0, 4)
    return Shape(8, 8, 0, 4) if states <= 8 else Shape(0, 16, 0, 4)


class Form(NamedTuple):
    A: sk.Array
    At: sk.Array
    Bt: sk.Array
    C: sk.Array
    Ct: sk.Array
    Dt: sk.Array
    initial_mean: sk.Array
    initial_cov: sk.Array
    Q: sk.Array
    R: sk.Array
    identity: sk.Array


class Tape(NamedTuple):
    """What the filter leaves for the backward pass. The first four are indexed by `slot`, the rest by row."""

    filtered_cov: sk.Array
    gain: sk.Array
    whitener: sk.Array
    precision: sk.Array
    filtered_mean: sk.Array
    error: sk.Array
    slot: NDArray[np.int64]


class Sums(NamedTuple):
    """The gradient, with twice the covariances' entries, and then the weighted sums of E[x x'] and E[x]."""

    A: sk.Array
    Bt: sk.Array
    C: sk.Array
    Dt: sk.Array
    initial_mean: sk.Array
    initial_cov: sk.Array
    Q: sk.Array
    R: sk.Array
    second: sk.Array
    cross: sk.Array


def _aligned(*shapes: tuple[int, ...]) -> tuple[sk.Array, list[sk.Array]]:
    """One block of zeros, and arrays in it that each start on a cache line."""
    offsets = np.cumsum([0] + [-(-math.prod(shape) // 8) * 8 for shape in shapes])
    block = np.zeros(offsets[-1] + 8)
    block = block[-block.ctypes.data % 64 // 8 :]
    return block, [block[at : at + math.prod(shape)].reshape(shape) for at, shape in zip(offsets, shapes, strict=False)]


class Workspace:
    def __init__(self, states: int, outputs: int, features: int, inputs: int) -> None:
        shape = shape_for(states, outputs)
        self.shape, self.states, self.outputs = shape, states, outputs
        self.rows = n = shape.states or states
        m, p, q, pairs = outputs, features, inputs + 1, features * (features + 1) // 2
        x, y = (-(-size // lanes) * lanes for size, lanes in ((n, shape.state_lanes), (m, shape.output_lanes)))
        noise = (x,), (n, x), (n, x), (m, y)
        self.form = Form(*_aligned((n, x), (n, x), (q, x), (p, m, x), (p, n, y), (q, y), *noise, (m, y))[1])
        self.form.identity[:, :m] = np.eye(m)
        self.all_sums, sums = _aligned((n, x), (q, x), (p, m, x), (q, y), *noise, (pairs + 1, n, x), (p + 1, q, x))
        self.sums = Sums(*sums)
        row = (n, x), (m, x), (m, y), (m,), (x,), (m,)
        self.length = max(64, TAPE_BYTES // (8 * sum(map(math.prod, row))))
        tape: list[Any] = _aligned(*((self.length, *part) for part in row))[1]
        self.tape = Tape._make([*tape, np.zeros(self.length, dtype=np.int64)])
        slot = max(max(n, m) * max(x, y), pairs + 1, (p + 1) * q)
        self.spare, self.mean, self.cov, self.r, self.N = _aligned((20, -(-slot // 8) * 8), *noise[:2], *noise[:2])[1]
        # Slicing costs as much as a few hundred samples of a small filter, so the unpadded views are made once.
        form = self.form
        self._targets = (*self._unpadded(form), form.At[:states, :states].T, form.Ct[:, :states, :m].transpose(0, 2, 1))
        self._slopes = self._unpadded(self.sums)
        self.forward_arrays = tuple(form), (self.mean, self.cov), tuple(self.tape), self.spare
        self.backward_arrays = tuple(form), (self.r, self.N), tuple(self.tape), self.spare, tuple(self.sums)

    def _unpadded(self, arrays: Form | Sums) -> sk.StateSpace:
        n, m = self.states, self.outputs
        return sk.StateSpace(
            A=arrays.A[:n, :n],
            B=arrays.Bt[:-1, :n].T,
            C=arrays.C[:, :, :n],
            D=arrays.Dt[:-1, :m].T,
            state_offset=arrays.Bt[-1, :n],
            output_offset=arrays.Dt[-1, :m],
            initial_mean=arrays.initial_mean[:n],
            initial_cov=arrays.initial_cov[:n, :n],
            process_cov=arrays.Q[:n, :n],
            measurement_cov=arrays.R[:, :m],
        )

    def load(self, form: sk.StateSpace) -> None:
        for target, value in zip(self._targets, (*form, form.A, form.C), strict=True):
            target[...] = value

    def gradient(self) -> sk.StateSpace:
        coefficients, covariances = self._slopes[:7], self._slopes[7:]
        return sk.StateSpace(*[part.copy() for part in coefficients], *[(part + part.T) * 0.25 for part in covariances])


_local = threading.local()


def workspace(states: int, outputs: int, features: int, inputs: int) -> Workspace:
    """This thread's workspace, which is kept for as long as the sizes stay the same."""
    key = (states, outputs, features, inputs)
    if getattr(_local, "key", None) != key:
        _local.workspace, _local.key = Workspace(*key), key
    return _local.workspace
