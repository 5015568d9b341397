"""The noise-free recursion and its forward sensitivities, as loops for numba. `plain.py` has them in NumPy.

`transition` multiplies z = [[1, a] (x) x, g, 1] to give the next state, and `observation` multiplies
[phi (x) x, g, 1] to give the output. Here `a` and `g` already hold their column of ones.
"""

from typing import Any

from numba.extending import register_jitable

_FLUSH_PERIOD = 32  # Samples between sweeps for values that are about to become slow denormals.
_NEGLIGIBLE = 1e-60


@register_jitable(forceinline=True, fastmath={"contract"}, _nrt=False)
def _combine(row: Any, weights: Any, S: Any) -> None:
    """row = weights @ S, four rows of S at a time."""
    is_empty = True
    for group in range(len(S) // 4):
        j = 4 * group
        w0, w1, w2, w3 = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if w0 == 0.0 and w1 == 0.0 and w2 == 0.0 and w3 == 0.0:  # Most of a modal basis.
            continue
        if is_empty:
            for p in range(S.shape[1]):
                row[p] = w0 * S[j, p] + w1 * S[j + 1, p] + w2 * S[j + 2, p] + w3 * S[j + 3, p]
        else:
            for p in range(S.shape[1]):
                row[p] = row[p] + w0 * S[j, p] + w1 * S[j + 1, p] + w2 * S[j + 2, p] + w3 * S[j + 3, p]
        is_empty = False
    if is_empty:
        for p in range(S.shape[1]):
            row[p] = 0.0


def simulate(transition: Any, observation: Any, a: Any, phi: Any, g: Any, x: Any, y: Any) -> None:
    """Fill the states `x` from their first row on, and the outputs `y`."""
    samples, n = x.shape
    for t in range(samples):
        for i in range(len(observation)):
            total = 0.0
            for j in range(g.shape[1]):
                total += observation[i, phi.shape[1] * n + j] * g[t, j]
            for k in range(phi.shape[1]):
                part = 0.0
                for j in range(n):
                    part += observation[i, k * n + j] * x[t, j]
                total += phi[t, k] * part
            y[t, i] = total
        if t + 1 == samples:
            break
        for i in range(n):
            total = 0.0
            for j in range(g.shape[1]):
                total += transition[i, a.shape[1] * n + j] * g[t, j]
            for k in range(a.shape[1]):
                part = 0.0
                for j in range(n):
                    part += transition[i, k * n + j] * x[t, j]
                total += a[t, k] * part
            x[t + 1, i] = 0.0 if -_NEGLIGIBLE < total < _NEGLIGIBLE else total


def differentiate(
    transition: Any,
    observation: Any,
    a: Any,
    phi: Any,
    g: Any,
    x: Any,
    errors: Any,
    pattern: Any,
    whiteners: Any,
    moving: Any,
    seen: Any,
    S: Any,
    spare: Any,
    z: Any,
    jacobian: Any,
) -> int:
    """Fill a row of `jacobian` for each observed value, and return how many there are.

    `S[0]` is dx/d(parameters) at the first sample, and is left at the one after the last. Its first columns are the
    entries `moving` of `transition`, given as rows of (row, column), and its next n the first state. A row of
    `jacobian` has those columns, then the entries `seen` of `observation`, then the error. It is whitened by
    `whiteners[pattern[t]]`, whose rows are zero for missing outputs. `S[1]`, `spare` and `z` are scratch.
    """
    samples, n = x.shape
    width, outputs = S.shape[2], len(observation)
    dynamic = len(moving) + n
    filled, now = 0, 0
    for t in range(samples):
        # The output: d yhat = Z S, plus the regressor of each free entry.
        for k in range(phi.shape[1]):
            for j in range(n):
                z[k * n + j] = phi[t, k] * x[t, j]
        for j in range(g.shape[1]):
            z[phi.shape[1] * n + j] = g[t, j]
        white = pattern[t]
        for i in range(outputs):
            if whiteners[white, i, i] == 0.0:
                continue
            error = 0.0
            for j in range(n):
                spare[j] = 0.0
            for other in range(i + 1):
                weight = whiteners[white, i, other]
                error += weight * errors[t, other]
                for k in range(phi.shape[1]):
                    for j in range(n):
                        spare[j] += weight * phi[t, k] * observation[other, k * n + j]
            row = jacobian[filled]
            _combine(row, spare, S[now])
            for p in range(len(seen)):
                row[dynamic + p] = whiteners[white, i, seen[p, 0]] * z[seen[p, 1]]
            row[dynamic + len(seen)] = error
            filled += 1

        # The state: S <- A(t) S, plus the regressor of each free entry.
        for i in range(n):
            for j in range(n):
                spare[j] = transition[i, j]
            for k in range(1, a.shape[1]):
                for j in range(n):
                    spare[j] += a[t, k] * transition[i, k * n + j]
            row = S[1 - now, i]
            _combine(row, spare, S[now])
            if t % _FLUSH_PERIOD == 0:
                for p in range(width):
                    if -_NEGLIGIBLE < row[p] < _NEGLIGIBLE:
                        row[p] = 0.0
        now = 1 - now
        for k in range(a.shape[1]):
            for j in range(n):
                z[k * n + j] = a[t, k] * x[t, j]
        for j in range(g.shape[1]):
            z[a.shape[1] * n + j] = g[t, j]
        for p in range(len(moving)):
            S[now, moving[p, 0], p] += z[moving[p, 1]]
    for i in range(n):
        for p in range(width):
            S[0, i, p] = S[now, i, p]
    return filled
