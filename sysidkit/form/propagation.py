"""The recursion x[t+1] = A[t] x[t] + drive[t], fast in plain NumPy.

The record is cut into blocks that advance side by side, so Python takes about 3 sqrt(n) steps and not n.
"""

import math
from collections.abc import Callable

import numpy as np

from sysidkit.arrays import Array

_STACK_ENTRIES = 2_000_000  # Transitions that vary are made this many numbers at a time, to bound the memory.


@np.errstate(over="ignore", invalid="ignore")
def propagate(A: Array | Callable[[slice], Array], first: Array, drive: Array) -> Array:
    """The states from x[0] = `first`, one row for each row of `drive`.

    `A` is one matrix, or a function that gives the matrices of a slice of rows.
    """
    if not callable(A):
        return _with_one_matrix(A, first, drive)
    states = np.empty(drive.shape)
    length = max(1, _STACK_ENTRIES // len(first) ** 2)
    for start in range(0, len(drive), length):
        rows = slice(start, start + length)
        transitions = A(rows)
        states[rows] = _with_a_stack(transitions, first, drive[rows])
        first = transitions[-1] @ states[rows][-1] + drive[rows][-1]
    return states


def _in_blocks(values: Array) -> Array:
    """`values` as (block, step, ...), padded with zeros."""
    length = math.isqrt(len(values)) + 1
    blocks = np.zeros((-(-len(values) // length) * length, *values.shape[1:]))
    blocks[: len(values)] = values
    return blocks.reshape(-1, length, *values.shape[1:])


def _with_one_matrix(A: Array, first: Array, drive: Array) -> Array:
    drives = _in_blocks(drive)
    count, length, size = drives.shape
    from_rest = np.zeros((count, size))
    for step in range(length):
        from_rest = from_rest @ A.T + drives[:, step]
    leaps = np.broadcast_to(np.linalg.matrix_power(A, length), (count, size, size))
    x = _block_starts(leaps, first, from_rest)
    states = np.empty(drives.shape)
    for step in range(length):
        states[:, step] = x
        x = x @ A.T + drives[:, step]
    return states.reshape(-1, size)[: len(drive)]


def _with_a_stack(A: Array, first: Array, drive: Array) -> Array:
    transitions = _in_blocks(A)
    drives = _in_blocks(drive[:, :, None])
    count, length, size, _ = drives.shape
    from_rest = np.zeros((count, size, 1))
    leaps = np.eye(size)
    for step in range(length):
        from_rest = transitions[:, step] @ from_rest + drives[:, step]
        leaps = transitions[:, step] @ leaps
    x = _block_starts(leaps, first, from_rest[:, :, 0])[:, :, None]
    states = np.empty(drives.shape)
    for step in range(length):
        states[:, step] = x
        x = transitions[:, step] @ x + drives[:, step]
    return states.reshape(-1, size)[: len(drive)]


def _block_starts(leaps: Array, first: Array, from_rest: Array) -> Array:
    """Each block's first state, given how a block carries a state and what it adds to it."""
    starts = np.empty(from_rest.shape)
    starts[0] = first
    for block in range(1, len(starts)):
        starts[block] = leaps[block - 1] @ starts[block - 1] + from_rest[block - 1]
    return starts
