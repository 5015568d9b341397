"""Non-iterative estimates of a black-box model. Each finds a state sequence, and regressions then give the rest."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.gram import solve_gram

_CHUNK = 8192
Rows = np.ndarray[tuple[int], np.dtype[np.intp]]


class Starts:
    """Every method returns a form whose states have unit covariance. Memory grows only with the record itself."""

    def __init__(self, problem: sk.Problem) -> None:
        self._signals = signals = problem.signals
        self._u, self._phi, self._order = signals.u, signals.features(problem.model), problem.model.sizes["state"]
        self._constant = float(bool(np.nan_to_num(problem.held("output_offset"), nan=1.0).any()))
        rows, self._y = np.arange(len(signals.y)), signals.y.copy()
        for column in self._y.T:  # Good enough for a start; the likelihood itself never sees these values.
            missing = np.isnan(column)
            column[missing] = np.interp(rows[missing], rows[~missing], column[~missing])
        # Long gaps are not bridged but left out, and cut the record like the ends of experiments do.
        usable = _outside_long_gaps(signals.y)
        bounds = np.union1d(signals.bounds, np.flatnonzero(usable[1:] != usable[:-1]) + 1)
        self._before = np.where(usable, rows - np.repeat(bounds[:-1], np.diff(bounds)), -1)
        self._after = np.repeat(bounds[1:], np.diff(bounds)) - rows - 1
        self._longest, self._count = int(self._before.max()) + 1, int(usable.sum())

    def canonical(self, stretch: float = 1.0) -> sk.StateSpace:
        """Canonical variate analysis: the state is what of past inputs and outputs best predicts the future outputs."""
        u, y, n = self._u, self._y, self._order
        (samples, inputs), outputs = u.shape, y.shape[1]
        least = -(-n // outputs)
        room = min(self._count // (4 * (2 * inputs + outputs) + 2), (self._longest - 2) // 3, 300 // (inputs + outputs))
        lags = max(least, min(round(stretch * max(2 * least + 2, 8)), room))
        rows = np.flatnonzero((self._before >= lags) & (self._after >= lags - 1))
        behind, ahead = -np.arange(1, lags + 1), np.arange(lags)

        def past(t: Rows) -> sk.Array:
            return np.hstack([_window(u, t, behind), _window(y, t, behind)])

        gram = _gram(rows, lambda t: [self._ones(t), _window(u, t, ahead), past(t), _window(y, t, ahead)])
        known, size = 1 + lags * inputs, lags * (inputs + outputs)
        gram = gram[known:, known:] - gram[known:, :known] @ solve_gram(
            _ridged(gram[:known, :known]), gram[:known, known:]
        )
        white_past, white_future = _whitener(gram[:size, :size]), _whitener(gram[size:, size:])
        directions = np.linalg.svd(white_future @ gram[size:, :size] @ white_past.T)[2][:n] @ white_past
        x, rows = np.zeros((samples, n)), np.flatnonzero(self._before >= lags)
        for t in _chunks(rows):
            x[t] = past(t) @ directions.T
        moving = rows[self._after[rows] > 0]
        M, Q = _regress(moving, lambda t: [x[t], u[t], self._ones(t)], lambda t: x[t + 1])
        return self._complete(M[:, :n], M[:, n:-1], M[:, -1], x, rows, Q)

    def ho_kalman(self, stretch: float = 1.0) -> sk.StateSpace:
        """Ho-Kalman on the impulse responses of all C[k] at once, which puts them in one basis."""
        u, n = self._u, self._order
        inputs, features, outputs = u.shape[1], self._phi.shape[1], self._y.shape[1]
        tall, wide = -(-n // (features * outputs)), -(-n // inputs)
        room = min(self._count // (3 * features * inputs + 1), self._longest // 3, 400 // (features * inputs))
        lags = max(tall + wide, min(round(stretch * max(4 * n, 16)), room))
        behind = -np.arange(1, lags + 1)
        response, _ = _regress(
            np.flatnonzero(self._before >= lags),
            lambda t: [_products(self._phi[t], _window(u, t, behind)), u[t], self._ones(t)],
            lambda t: self._y[t],
            ridge=1e-4,
        )
        markov = response[:, : features * lags * inputs].reshape(outputs * features, lags, inputs)
        height = min(max(tall, lags // 2), lags - wide)
        index = np.add.outer(np.arange(height), np.arange(lags - height))
        hankel, shifted = (
            markov[:, index + shift].transpose(1, 0, 2, 3).reshape(height * len(markov), -1) for shift in (0, 1)
        )
        left, values, right = np.linalg.svd(hankel, full_matrices=False)
        root = np.sqrt(np.maximum(values[:n], 1e-12 * values[0] + 1e-100))
        A = left[:, :n].T @ shifted @ right[:n].T / root / root[:, None]
        return self.driven(A, root[:, None] * right[:n, :inputs])

    def random(self, rng: np.random.Generator) -> sk.StateSpace:
        """Random stable modes, with time constants from under a sample to a tenth of the record."""
        A, i = np.zeros((self._order,) * 2), 0
        slowest = rng.choice([10.0, max(10.0, self._longest / 10)])
        while i < self._order:
            radius = np.exp(-np.exp(-rng.uniform(np.log(0.7), np.log(slowest))))
            if i + 1 < self._order and rng.random() < 0.5:
                angle = np.pi * rng.random() ** rng.choice([1, 3])
                A[i : i + 2, i : i + 2] = radius * np.array(
                    [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
                )
                i += 2
            else:
                A[i, i] = radius if rng.random() < 0.8 else -radius
                i += 1
        if not self._u.size:
            return self.canonical()._replace(A=A, process_cov=np.eye(len(A)) - A @ A.T)
        return self.driven(A, rng.standard_normal((self._order, self._u.shape[1])))

    def driven(self, A: sk.Array, B: sk.Array) -> sk.StateSpace:
        """The best observation of the states that the input drives through `A` and `B`."""
        A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max() / 0.999)
        zero, empty = np.zeros(len(A)), np.empty(0)
        form = sk.StateSpace(A, B, empty, empty, zero, empty, zero, empty, empty, empty)
        x = np.vstack([form.states(self._u[rows]) for rows in self._signals.experiments])
        return self._complete(A, B, zero, x, np.flatnonzero(self._before >= 0), None)

    def _complete(
        self, A: sk.Array, B: sk.Array, offset: sk.Array, x: sk.Array, rows: Rows, Q: sk.Array | None
    ) -> sk.StateSpace:
        n, features = self._order, self._phi.shape[1]
        N, R = _regress(
            rows, lambda t: [_products(self._phi[t], x[t]), self._u[t], self._ones(t)], lambda t: self._y[t]
        )
        C = N[:, : features * n].reshape(-1, features, n).transpose(1, 0, 2)
        spread = _ridged(_gram(rows, lambda t: [x[t]]) / len(rows), 1e-6)
        # What the regression leaves is shared between both noises, as EM can shrink a variance but is slow to grow one.
        share = np.clip(np.trace(R) / len(R), 1e-8, 0.5)
        Q = share * 0.1 * spread if Q is None else Q + share * 1e-3 * spread
        R = R / 2 + 1e-3 * np.diag(np.diag(R)) + 1e-10 * np.eye(len(R))
        form = sk.StateSpace(A, B, C, N[:, features * n : -1], offset, N[:, -1], np.zeros(n), spread, Q, R)
        return form.in_basis(_whitener(spread))

    def _ones(self, t: Rows) -> sk.Array:
        return np.full((len(t), 1), self._constant)

    def structured(self) -> dict[str, Callable[[], sk.StateSpace]]:
        """The estimates that need no luck, by name."""
        methods = {"canonical": self.canonical} | ({"ho_kalman": self.ho_kalman} if self._u.size else {})
        return {
            f"{name}{suffix}": functools.partial(method, stretch)
            for suffix, stretch in (("", 1.0), ("_short", 0.4), ("_long", 3.0))
            for name, method in methods.items()
        }


def _outside_long_gaps(y: sk.Array) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    """The rows in which no output is in a gap of over 10 samples, or all rows if that leaves too few."""
    usable = np.ones(len(y), dtype=bool)
    for column in y.T:
        edges = np.concatenate([[-1], np.flatnonzero(~np.isnan(column)), [len(y)]])
        for gap in np.flatnonzero(np.diff(edges) > 11):
            usable[edges[gap] + 1 : edges[gap + 1]] = False
    return usable | (usable.mean() < 0.25)


def _chunks(rows: Rows) -> Iterator[Rows]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


def _window(values: sk.Array, t: Rows, shifts: Rows) -> sk.Array:
    return values.take(t[:, None] + shifts, axis=0).reshape(len(t), -1)


def _products(features: sk.Array, values: sk.Array) -> sk.Array:
    return (features[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def _gram(rows: Rows, columns: Callable[[Rows], list[sk.Array]]) -> sk.Array:
    if not len(rows):
        raise sk.NumericalError("The experiments are too short for this order.")
    blocks = (np.hstack(columns(t)) for t in _chunks(rows))
    return np.asarray(sum(block.T @ block for block in blocks))


def _regress(
    rows: Rows, regressors: Callable[[Rows], list[sk.Array]], target: Callable[[Rows], sk.Array], ridge: float = 1e-10
) -> tuple[sk.Array, sk.Array]:
    """The least-squares coefficients, and the covariance of what they leave."""
    gram = _gram(rows, lambda t: [target(t), *regressors(t)])
    k = target(rows[:1]).shape[1]
    coefficients = solve_gram(_ridged(gram[k:, k:], ridge), gram[k:, :k]).T
    values, vectors = np.linalg.eigh((gram[:k, :k] - coefficients @ gram[k:, :k]) / len(rows))
    factor = vectors * np.sqrt(np.maximum(values, 0))
    return coefficients, factor @ factor.T


def _ridged(gram: sk.Array, ridge: float = 1e-10) -> sk.Array:
    return gram + np.diag(ridge * gram.diagonal() + 1e-14 * (gram.diagonal().max() or 1.0))


def _whitener(cov: sk.Array) -> sk.Array:
    values, vectors = np.linalg.eigh(cov)
    return (vectors / np.sqrt(np.maximum(values, 1e-11 * abs(values[-1]) + 1e-100))).T
