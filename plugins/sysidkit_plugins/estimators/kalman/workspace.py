"""The padded arrays that the kernels work in, and the choice of kernel for a size."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk

TAPE_BYTES = 2**22  # Longer records are checkpointed, so that the tape stays in cache and memory does not grow.
LONG_RECORD = 50_000


class Shape(NamedTuple):
    """A class of sizes that shares one pair of kernels. A size of 0 is left to run time."""

    states: int
    state_lanes: int
    outputs: int
    output_lanes: int


def shape_for(states: int, outputs: int, samples: int) -> Shape:
    """Few classes, because each costs seconds to compile once. Every class gives the same result."""
    if states <= 2 and outputs == 1 and samples >= LONG_RECORD:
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
    def __init__(self, shape: Shape, states: int, outputs: int, features: int, inputs: int) -> None:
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

    def load(self, form: sk.StateSpace) -> None:
        n, m, padded = self.states, self.outputs, self.form
        padded.A[:n, :n], padded.At[:n, :n] = form.A, form.A.T
        padded.Bt[:-1, :n], padded.Bt[-1, :n] = form.B.T, form.state_offset
        padded.C[:, :, :n], padded.Ct[:, :n, :m] = form.C, form.C.transpose(0, 2, 1)
        padded.Dt[:-1, :m], padded.Dt[-1, :m] = form.D.T, form.output_offset
        padded.initial_mean[:n], padded.initial_cov[:n, :n] = form.initial_mean, form.initial_cov
        padded.Q[:n, :n], padded.R[:, :m] = form.process_cov, form.measurement_cov

    def gradient(self) -> sk.StateSpace:
        n, m, sums = self.states, self.outputs, self.sums
        initial_cov, Q, R = sums.initial_cov[:n, :n], sums.Q[:n, :n], sums.R[:, :m]
        return sk.StateSpace(
            A=sums.A[:n, :n].copy(),
            B=sums.Bt[:-1, :n].T.copy(),
            C=sums.C[:, :, :n].copy(),
            D=sums.Dt[:-1, :m].T.copy(),
            state_offset=sums.Bt[-1, :n].copy(),
            output_offset=sums.Dt[-1, :m].copy(),
            initial_mean=sums.initial_mean[:n].copy(),
            initial_cov=(initial_cov + initial_cov.T) * 0.25,
            process_cov=(Q + Q.T) * 0.25,
            measurement_cov=(R + R.T) * 0.25,
        )


_local = threading.local()


def workspace(states: int, outputs: int, features: int, inputs: int, samples: int) -> Workspace:
    """This thread's workspace, which is kept for as long as the sizes stay the same."""
    key = (shape_for(states, outputs, samples), states, outputs, features, inputs)
    if getattr(_local, "key", None) != key:
        _local.workspace, _local.key = Workspace(*key), key
    return _local.workspace
