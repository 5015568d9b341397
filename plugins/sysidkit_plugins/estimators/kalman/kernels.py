"""The compiled Kalman filter and its backward pass. `docs/architecture.md` derives the recursions.

Vectors are rows. n counts states, m outputs, p features, and q the known regressors [u, 1]. A name that ends in t is a
stored transpose, because a right-hand factor cannot be transposed on the fly.
"""

import functools
import hashlib
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from sysidkit_plugins.estimators.kalman import simd
from sysidkit_plugins.estimators.kalman.simd import rows_of, scratch, view
from sysidkit_plugins.estimators.kalman.workspace import Shape

Kernel = Callable[..., Any]
_lock = threading.Lock()


def kernels(shape: Shape) -> tuple[Kernel, Kernel]:
    """The forward and backward kernels for one class of sizes. They compile, or load from disk, when first called."""
    with _lock:
        return _kernels(shape)


@functools.cache
def _kernels(shape: Shape) -> tuple[Kernel, Kernel]:
    return _compiled(_forward(*shape), shape), _compiled(_backward(*shape), shape)


def _compiled(function: Any, shape: Shape) -> Kernel:
    # numba's cache watches this file alone, so the name carries a hash of the other one.
    source = hashlib.sha256(Path(simd.__file__).read_bytes()).hexdigest()[:8]
    function.__qualname__ = "_".join([function.__name__, *map(str, shape), source])
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(function, **options)


@numba.njit(forceinline=True)
def _tidy(new: Any, old: Any, n: int) -> bool:
    """Make `new` symmetric, flush entries that would decay into slow denormals, and say if it has stopped changing."""
    settled = True
    for i in range(n):
        for j in range(i + 1):
            value = 0.5 * (new[i, j] + new[j, i])
            if abs(value) < 1e-140:
                value = 0.0
            new[i, j] = new[j, i] = value
            change = value - old[i, j]
            settled &= change * change <= 1e-29 * old[i, i] * old[j, j]
    return settled


def _forward(fixed_n: int, X: int, fixed_m: int, Y: int) -> Kernel:
    def forward(
        n: int, start: int, stop: int, constant: bool, record: Any, form: Any, state: Any, tape: Any, spare: Any
    ) -> float:
        """Filter rows `start` to `stop` - 1 from `state` onto `tape`. Returns J, or NaN for a variance of 0."""
        u, y, features, first = record
        n, m, p, q = fixed_n or n, fixed_m or y.shape[1], features.shape[1], u.shape[1] + 1
        A, At, Bt = view(form[0], 0, n, n, X), view(form[1], 0, n, n, X), view(form[2], 0, q, n, X)
        Ct, Dt = view(form[4], 0, p, n * (-(-m // Y) * Y), Y), view(form[5], 0, q, m, Y)
        Q, R, identity = view(form[8], 0, n, n, X), view(form[9], 0, m, m, Y), view(form[10], 0, m, m, Y)
        a, P, P_next = scratch(spare, 0, 1, n, X), scratch(spare, 1, n, n, X), scratch(spare, 2, n, n, X)
        AP, G, Zt = scratch(spare, 3, n, n, X), scratch(spare, 4, m, n, X), scratch(spare, 5, n, m, Y)
        F, v, factor = scratch(spare, 6, m, m, Y), scratch(spare, 7, 1, m, Y), scratch(spare, 8, m, 1, 1)
        a[:], P[:] = view(state[0], 0, 1, n, X), view(state[1], 0, n, n, X)
        J, determinant, settled, slot = 0.0, 1.0, False, 0
        for t in range(start, stop):
            if first[t]:
                a[:], P[:] = view(form[6], 0, 1, n, X), view(form[7], 0, n, n, X)
                settled = False
            ut = view(u, t, 1, q - 1, 1)
            Zt.flat[:] = view(features, t, 1, p, 1) @ Ct
            v[:] = rows_of(Dt, q - 1, q) + ut @ Dt + a @ Zt
            complete = True
            for i in range(m):
                complete &= not math.isnan(y[t, i])

            # Once a time-invariant filter has settled, rows share the covariances in `slot`.
            refresh = not (settled and complete)
            if refresh:
                slot = t - start
            Pf, K, W = view(tape[0], slot, n, n, X), view(tape[1], slot, m, n, X), view(tape[2], slot, m, m, Y)
            precision = view(tape[3], slot, m, 1, 1)
            if refresh:
                G[:] = Zt.T @ P
                F[:] = R + G @ Zt
                W[:] = identity
                if not complete:
                    for i in range(m):
                        if math.isnan(y[t, i]):
                            for j in range(m):
                                F[i, j] = F[j, i] = 0.0
                            F[i, i], W[i, i] = 1.0, 0.0
                            rows_of(G, i, i + 1)[:] = 0.0
                # Eliminate on [F | Z P | I], which leaves W F W' diagonal and G = W Z P.
                for i in range(m):
                    if not F[i, i] > 0.0:
                        return math.nan
                    precision[i, 0] = inverse = 1.0 / F[i, i]
                    rows_of(K, i, i + 1)[:] = rows_of(precision, i, i + 1) @ rows_of(G, i, i + 1)
                    if i + 1 < m:
                        for j in range(i + 1, m):
                            factor[j, 0] = F[i, j] * inverse
                        below = rows_of(factor, i + 1, m)
                        rows_of(F, i + 1, m)[:] = rows_of(F, i + 1, m) - below @ rows_of(F, i, i + 1)
                        rows_of(G, i + 1, m)[:] = rows_of(G, i + 1, m) - below @ rows_of(G, i, i + 1)
                        rows_of(W, i + 1, m)[:] = rows_of(W, i + 1, m) - below @ rows_of(W, i, i + 1)
                Pf[:] = P - G.T @ K
                AP[:] = A @ Pf
                P_next[:] = Q + AP @ At
                settled = (t - start) % 8 == 7 and _tidy(P_next, P, n) and constant and complete
                P[:] = P_next

            af, error = view(tape[4], t - start, 1, n, X), view(tape[5], t - start, 1, m, 1)
            tape[6][t - start] = slot
            for i in range(m):
                v[0, i] = 0.0 if math.isnan(y[t, i]) else y[t, i] - v[0, i]
            for i in range(m):
                total = v[0, i]
                for j in range(i):
                    total += W[i, j] * v[0, j]
                error[0, i] = total
                J += total * total * precision[i, 0]
                # A logarithm costs as much as a small filter step, so it is taken of a running product.
                determinant *= precision[i, 0]
                if not 1e-100 < determinant < 1e100:
                    J, determinant = J - math.log(determinant), 1.0
            af[:] = a + error @ K
            a[:] = rows_of(Bt, q - 1, q) + ut @ Bt + af @ At
        view(state[0], 0, 1, n, X)[:] = a
        view(state[1], 0, n, n, X)[:] = P
        return J - math.log(determinant)

    return forward


def _backward(fixed_n: int, X: int, fixed_m: int, Y: int) -> Kernel:
    def backward(
        n: int,
        start: int,
        stop: int,
        moments: bool,
        record: Any,
        form: Any,
        state: Any,
        tape: Any,
        spare: Any,
        sums: Any,
        smoothed: Any,
    ) -> None:
        """Run back over `tape` from (r, N) in `state`, adding to `sums`. `smoothed` is filled unless it is empty."""
        u, y, features, first = record
        n, m, p, q = fixed_n or n, fixed_m or y.shape[1], features.shape[1], u.shape[1] + 1
        width, pairs = -(-n // X) * X, p * (p + 1) // 2
        A, C = view(form[0], 0, n, n, X), view(form[3], 0, p, m * width, X)
        dA, dBt, dC = view(sums[0], 0, n, n, X), view(sums[1], 0, q, n, X), view(sums[2], 0, p, m * width, X)
        dDt, d_mean, d_cov = view(sums[3], 0, q, m, Y), view(sums[4], 0, 1, n, X), view(sums[5], 0, n, n, X)
        dQ, dR = view(sums[6], 0, n, n, X), view(sums[7], 0, m, m, Y)
        second, cross = view(sums[8], 0, pairs + 1, n * width, X), view(sums[9], 0, (p + 1) * q, n, X)
        r, rf, s = scratch(spare, 0, 1, n, X), scratch(spare, 1, 1, n, X), scratch(spare, 2, 1, n, X)
        N, N_prev, Nf = scratch(spare, 3, n, n, X), scratch(spare, 4, n, n, X), scratch(spare, 5, n, n, X)
        NAP, V, work = scratch(spare, 6, n, n, X), scratch(spare, 7, n, n, X), scratch(spare, 8, n, n, X)
        Z, gain, H = scratch(spare, 9, m, n, X), scratch(spare, 10, m, n, X), scratch(spare, 11, m, n, X)
        dZ_cov, dZ, gaint = scratch(spare, 12, m, n, X), scratch(spare, 13, m, n, X), scratch(spare, 14, n, m, Y)
        D, scaled, e = scratch(spare, 15, m, m, Y), scratch(spare, 16, m, m, Y), scratch(spare, 17, 1, m, Y)
        known, weights = scratch(spare, 18, q, 1, 1), scratch(spare, 19, max(pairs + 1, (p + 1) * q), 1, 1)
        r[:], N[:] = view(state[0], 0, 1, n, X), view(state[1], 0, n, n, X)
        known[q - 1, 0] = 1.0
        keep, settled, slot = len(smoothed[0]) > 0, False, -1
        for t in range(stop - 1, start - 1, -1):
            phi = view(features, t, 1, p, 1)
            Z.flat[:] = phi @ C
            refresh = not (settled and slot == tape[6][t - start])
            shared, slot = slot == tape[6][t - start], tape[6][t - start]
            Pf, K, W = view(tape[0], slot, n, n, X), view(tape[1], slot, m, n, X), view(tape[2], slot, m, m, Y)
            if refresh:
                work[:] = N @ A
                Nf[:] = A.T @ work
                NAP[:] = work @ Pf
                precision = view(tape[3], slot, m, 1, 1)
                for i in range(m):
                    rows_of(scaled, i, i + 1)[:] = rows_of(precision, i, i + 1) @ rows_of(W, i, i + 1)
                gain[:] = W.T @ K  # F^-1 Z P
                gaint[:] = K.T @ W
                H[:] = gain @ Nf
                D[:] = W.T @ scaled + H @ gaint  # Var(e)
                dZ_cov[:] = gain - H @ Pf
                dZ[:] = D @ Z - H
                N_prev[:] = Nf - H.T @ Z + Z.T @ dZ
                settled = (t - start) % 8 == 0 and _tidy(N_prev, N, n) and shared
                if moments or keep:
                    work[:] = Pf @ Nf
                    V[:] = Pf - work @ Pf

            rf[:] = r @ A
            s[:] = view(tape[4], t - start, 1, n, X) + rf @ Pf
            e[:] = view(tape[5], t - start, 1, m, 1) @ scaled - rf @ gaint
            for i in range(q - 1):
                known[i, 0] = u[t, i]
            dA[:] = dA - NAP + r.T @ s
            dBt[:] = dBt + known @ r
            dQ[:] = dQ - N + r.T @ r
            dZ[:] = e.T @ s - dZ_cov
            dC[:] = dC + phi.T @ dZ.flat
            dDt[:] = dDt + known @ e
            dR[:] = dR - D + e.T @ e
            r[:] = rf + e @ Z
            N[:] = N_prev
            if first[t]:
                d_mean[:] = d_mean + r
                d_cov[:] = d_cov - N + r.T @ r
                r[:] = 0.0
                N[:] = 0.0
                settled, slot = False, -1
            if keep:
                view(smoothed[0], t - start, 1, n, X)[:] = s
                view(smoothed[1], t - start, n, n, X)[:] = V
            if moments:
                seen, continues, row = 0.0, 0.0 if first[t + 1] else 1.0, 0
                for i in range(m):
                    if not math.isnan(y[t, i]):
                        seen = 1.0
                for i in range(p):
                    for j in range(i, p):
                        weights[row, 0] = seen * phi[0, i] * phi[0, j]
                        row += 1
                weights[row, 0] = continues
                work[:] = V + s.T @ s
                second[:] = second + weights @ work.flat
                for j in range(q):
                    for i in range(p):
                        weights[i * q + j, 0] = seen * phi[0, i] * known[j, 0]
                    weights[p * q + j, 0] = continues * known[j, 0]
                cross[:] = cross + weights @ s
        view(state[0], 0, 1, n, X)[:] = r
        view(state[1], 0, n, n, X)[:] = N

    return backward
