"""The M step: three regressions, for the transition, the observation and the initial state."""

import numpy as np
from numpy.typing import NDArray

import sysidkit as sk


class MStep:
    """With nothing held, this is the paper's closed form.

    Otherwise the free coefficients are solved by generalised least squares under the current noise covariance, and
    the covariance is then solved given them. Each half raises the expected log-likelihood, so EM stays monotone.
    """

    def __init__(self, problem: sk.Problem, guarded: bool) -> None:
        self._problem, self._guarded = problem, guarded
        held = sk.StateSpace(*map(problem.held, sk.StateSpace._fields))
        self._free = [np.isnan(part) for part in _coefficients(held)]
        self._blocks = {
            name: [np.ix_(index, index) for index in problem.free_blocks(name) or []]
            for name in ("process_cov", "measurement_cov", "initial_cov")
        }

    def __call__(self, model: sk.Model, moments: sk.Moments) -> sk.Model:
        form, problem = model.state_space(), self._problem
        assert form is not None
        (features, outputs, n), (M, N, _) = form.C.shape, _coefficients(form)

        prior = None
        if problem.ridge:
            prior = np.zeros_like(moments.observation.regressor)
            prior[n : features * n, n : features * n] = np.kron(np.eye(features - 1), problem.penalty_terms(form)[1])
        change = _solve(
            moments.observation, form.measurement_cov, self._free[1], None if prior is None else N @ prior, prior
        )
        N = N + change
        form = form._replace(
            C=N[:, : features * n].reshape(outputs, features, n).transpose(1, 0, 2),
            D=N[:, features * n : -1],
            output_offset=N[:, -1],
            measurement_cov=self._covariance(
                "measurement_cov", form, moments.observation, change, problem.least_noise(model)
            ),
        )

        change = self._transition_change(model, form, moments.transition)
        form = _with_transition(form, M + change)
        form = form._replace(process_cov=self._covariance("process_cov", form, moments.transition, change))

        change = _solve(moments.initial, form.initial_cov, self._free[2])
        P = self._covariance("initial_cov", form, moments.initial, change)
        model = model.with_parameters(form._replace(initial_mean=form.initial_mean + change[:, 0])._asdict())
        return model.with_parameters({"initial_cov": self._bounded(P, model) if self._guarded else P})

    def _transition_change(self, model: sk.Model, form: sk.StateSpace, sums: sk.Regression) -> sk.Array:
        problem, free, Q = self._problem, self._free[0], form.process_cov
        if not (problem.stable or problem.ridge):
            return _solve(sums, Q, free)
        # Stability and the prior are not quadratic in A, so the step is cut back until it is allowed and gains.
        M, weight = _coefficients(form)[0], np.linalg.pinv(Q, hermitian=True)
        pull = _coefficients(problem.penalty_terms(form)[0])[0] if problem.ridge else None

        def worth(change: sk.Array) -> float:
            candidate = model.with_parameters(_with_transition(form, M + change)._asdict())
            gain = np.vdot(weight @ change, sums.cross - change @ sums.regressor / 2)
            return gain - problem.penalty(candidate) if problem.allows(candidate) else -np.inf

        change = np.zeros_like(M)
        for columns in (free, free & (np.arange(M.shape[1]) >= len(M))):  # Then the rest again, given that A.
            step = _solve(sums._replace(cross=sums.cross - change @ sums.regressor), Q, columns, pull)
            least = worth(change)
            trials = (change + step / 2**halvings for halvings in range(20))
            change = next((trial for trial in trials if worth(trial) >= least), change)
        return change

    def _covariance(
        self, name: str, form: sk.StateSpace, sums: sk.Regression, change: sk.Array, floor: sk.Array | None = None
    ) -> sk.Array:
        cov = getattr(form, name).copy()
        if sums.samples:
            floor = 1e-14 * cov.diagonal() if floor is None else floor
            half = sums.noise / 2 - change @ (sums.cross - change @ sums.regressor / 2).T
            for block in self._blocks[name]:
                cov[block] = _clipped((half + half.T)[block] / sums.samples, floor[block[1][0]])
        return cov

    def _bounded(self, optimum: sk.Array, model: sk.Model) -> sk.Array:
        """`initial_cov` raised to the problem's bound, or left as it was if that would lose likelihood."""
        result, least = model.parameters["initial_cov"].copy(), self._problem.least_initial_cov(model)
        for block in self._blocks["initial_cov"]:
            try:
                root = np.linalg.cholesky(result[block])
            except np.linalg.LinAlgError:
                continue
            whiten = np.linalg.inv(root)  # Makes the present covariance the identity.
            best, bound = whiten @ optimum[block] @ whiten.T, whiten @ least[block] @ whiten.T
            values, vectors = np.linalg.eigh(bound - best)
            raised = best + (vectors * np.maximum(values, 0)) @ vectors.T
            if np.linalg.slogdet(raised)[1] + np.linalg.solve(raised, best).trace() <= best.trace():
                half = root @ raised @ root.T / 2
                result[block] = half + half.T
        return result


def _coefficients(form: sk.StateSpace) -> tuple[sk.Array, sk.Array, sk.Array]:
    return (
        np.column_stack([form.A, form.B, form.state_offset]),
        np.column_stack([*form.C, form.D, form.output_offset]),
        form.initial_mean[:, None],
    )


def _with_transition(form: sk.StateSpace, M: sk.Array) -> sk.StateSpace:
    return form._replace(A=M[:, : len(M)], B=M[:, len(M) : -1], state_offset=M[:, -1])


def _solve(
    sums: sk.Regression,
    cov: sk.Array,
    free: NDArray[np.bool_],
    pull: sk.Array | None = None,
    prior: sk.Array | None = None,
) -> sk.Array:
    """The change of the free coefficients. `pull` and `prior` are a penalty's gradient and row-wise curvature."""
    change = np.zeros(free.shape)
    if not sums.samples or not free.any():
        return change
    cross = sums.cross if pull is None else sums.cross - cov @ pull
    if prior is None and (free == free[0]).all():  # The same regressors in every row: the covariance drops out.
        change[:, free[0]] = solve_gram(sums.regressor[free[0]][:, free[0]], cross[:, free[0]].T).T
        return change
    rows, columns = np.nonzero(free)
    spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    weight = np.linalg.pinv(cov / spread / spread[:, None], hermitian=True) / spread / spread[:, None]
    gram = weight[np.ix_(rows, rows)] * sums.regressor[np.ix_(columns, columns)]
    if prior is not None:
        gram += (rows == rows[:, None]) * prior[np.ix_(columns, columns)]
    change[free] = solve_gram(gram, (weight @ cross)[free][:, None])[:, 0]
    return change


def solve_gram(gram: sk.Array, right: sk.Array) -> sk.Array:
    """gram^-1 right. A ridge at the level of rounding leaves alone the directions that the data do not reach."""
    diagonal = gram.diagonal()
    return np.linalg.solve(gram + np.diag(1e-14 * diagonal + 1e-20 * diagonal.max(initial=0) + 1e-300), right)


def _clipped(cov: sk.Array, floor: sk.Array) -> sk.Array:
    """`cov`, raised to diag(`floor`) where it falls short, which solves the M step under that constraint."""
    if not (floor > 0).all():
        return cov
    units = np.sqrt(floor * floor[:, None])
    values, vectors = np.linalg.eigh(cov / units)
    if values[0] >= 1:
        return cov
    factor = vectors * np.sqrt(np.maximum(values, 1))
    return factor @ factor.T * units
