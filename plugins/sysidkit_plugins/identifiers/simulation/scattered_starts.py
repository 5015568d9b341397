"""The log-likelihood without process noise, when each experiment draws its first state from N(mean, initial_cov).

Given the dynamics, the outputs are linear in the first state, so it is integrated out exactly. Experiment e has the
information F_e = O' R^-1 O about it, where O stacks the free responses, and the posterior N(x_e, S_e). By Fisher's
identity the gradient is that of the expected squared errors: those of the run from x_e, plus those of the free
responses from the columns of a root of S_e.
"""

from typing import NamedTuple

import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.simulation.likelihood import Likelihood, Trial
from sysidkit_plugins.identifiers.simulation.noise import Noise

_SWEEPS = 20  # The most turns between the first states and the measurement noise. Two or three are usual.
_SETTLED = 1e-5  # Nats, well under any tolerance.
_HALVINGS = 8  # Of a scoring step that overshoots.


class _Posterior(NamedTuple):
    """The first states given the data. All but `mean` and `cov`, the prior's, have the experiment first."""

    mean: sk.Array
    cov: sk.Array
    centres: sk.Array
    roots: sk.Array
    divergence: float
    """Of the posteriors from the prior, in nats."""
    evidence: float
    """The log-likelihood, up to a term that does not depend on the prior."""
    precision: sk.Array
    """Minus the Hessian of the evidence in `mean`."""
    pull: sk.Array
    """Its gradient."""


class ScatteredStarts(Likelihood):
    """The mean and covariance of the first state are solved for at every trial, like the measurement noise."""

    def evaluate(self, vector: sk.Array, measurement_cov: sk.Array, initial_cov: sk.Array) -> Trial:
        place = self._layout.first[0]
        mean, units = vector[place], np.eye(len(place))
        errors = self._errors(vector, mean, driven=True)
        responses = -np.stack([self._errors(vector, unit, driven=False) for unit in units], axis=-1)
        noise = self._noise.assess(self._noise.scatter(errors), measurement_cov)
        value = -np.inf
        for _ in range(_SWEEPS):
            posterior = _rescored(*self._information(noise, errors, responses), initial_cov)
            initial_cov = posterior.cov
            noise = self._noise.solve(self._expected_scatter(posterior, errors, responses), noise.cov)
            previous, value = value, noise.log_likelihood - posterior.divergence
            if not value - previous > _SETTLED:
                break
        vector = vector.copy()
        vector[place] = mean + posterior.mean
        runs = []
        for rows, centre, root in zip(self._experiments, posterior.centres, posterior.roots, strict=True):
            runs.append(self._simulator.run(vector, rows, mean + centre))
            runs.extend(self._simulator.run(vector, rows, column, driven=False) for column in root.T)
        return Trial(vector, value, noise, initial_cov, runs)

    def _gram(self, trial: Trial, experiment: int) -> sk.Array:
        count, first = 1 + len(trial.initial_cov), self._simulator.first_columns
        driven, *undriven = trial.runs[experiment * count : (experiment + 1) * count]
        gram = self._simulator.gram(trial.vector, driven, self._noise.pattern, trial.noise.whiteners)
        slope = gram[-1].copy()
        # The first state will follow a step as far as its prior lets it. That prior turns with the step, so for the
        # curvature it is widened to its largest spread in every direction.
        information = _regular(gram[first, first])
        freedom = np.vdot(trial.initial_cov, information)
        gram -= freedom / (1 + freedom) * gram[:, first] @ np.linalg.solve(information, gram[first])
        gram[-1] = gram[:, -1] = slope
        for run in undriven:
            if run.states[0].any():
                part = self._simulator.gram(trial.vector, run, self._noise.pattern, trial.noise.whiteners)
                part[first] = part[:, first] = 0.0
                gram += part
        return gram

    def _errors(self, vector: sk.Array, first: sk.Array, driven: bool) -> sk.Array:
        return np.vstack([self._simulator.run(vector, rows, first, driven).errors for rows in self._experiments])

    def _information(self, noise: Noise, errors: sk.Array, responses: sk.Array) -> tuple[sk.Array, sk.Array]:
        """O' R^-1 O and O' R^-1 e for each experiment."""
        white = noise.whiteners[self._noise.pattern] @ np.concatenate([responses, errors[:, :, None]], axis=-1)
        blocks = (white[rows].reshape(-1, white.shape[-1]) for rows in self._experiments)
        grams = np.array([block.T @ block for block in blocks])
        return grams[:, :-1, :-1], grams[:, :-1, -1]

    def _expected_scatter(self, posterior: _Posterior, errors: sk.Array, responses: sk.Array) -> sk.Array:
        parts = np.empty((1 + responses.shape[-1], *errors.shape))
        for rows, centre, root in zip(self._experiments, posterior.centres, posterior.roots, strict=True):
            parts[0, rows] = errors[rows] - responses[rows] @ centre
            parts[1:, rows] = np.moveaxis(responses[rows] @ root, -1, 0)
        return np.sum([self._noise.scatter(part) for part in parts], axis=0)


def _rescored(information: sk.Array, evidence: sk.Array, cov: sk.Array) -> _Posterior:
    """One step of Fisher scoring on `cov`, kept positive semi-definite. It is exact for equal experiments."""
    here = _posterior(information, evidence, cov)
    factor = np.linalg.cholesky(_regular(here.precision.mean(axis=0)))
    inverse = np.linalg.inv(factor)
    pulls = here.pull @ inverse.T
    step = pulls.T @ pulls / len(pulls) - np.eye(len(cov))
    for halving in range(_HALVINGS):
        root = inverse.T @ _root(factor.T @ cov @ factor + step / 2**halving)
        there = _posterior(information, evidence, root @ root.T)
        if there.evidence >= here.evidence - _SETTLED:
            return there
    return here


def _posterior(information: sk.Array, evidence: sk.Array, cov: sk.Array) -> _Posterior:
    """Condition on the data, under the best prior mean. The first state is mean + L z, with z standard normal."""
    L = _root(cov)
    values, vectors = np.linalg.eigh(L.T @ information @ L)
    variances = 1 / (1 + np.maximum(values, 0))  # Of z, along `vectors`.
    roots = L @ vectors * np.sqrt(variances)[:, None, :]
    absorbed = information @ roots @ roots.mT
    precision = information - absorbed @ information
    mean = np.linalg.solve(_regular(precision.sum(axis=0)), (evidence - _times(absorbed, evidence)).sum(axis=0))
    left = evidence - information @ mean
    scores = _times(roots.mT, left)
    centres = mean + _times(roots, scores)
    log_det = np.log(variances).sum()
    divergence = ((variances * scores**2).sum() + (variances - 1).sum() - log_det) / 2
    gain = ((evidence + left).sum(axis=0) @ mean + (scores**2).sum() + log_det) / 2
    return _Posterior(mean, cov, centres, roots, divergence, gain, precision, evidence - _times(information, centres))


def _times(matrices: sk.Array, vectors: sk.Array) -> sk.Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _root(cov: sk.Array) -> sk.Array:
    """A root of the nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))


def _regular(information: sk.Array) -> sk.Array:
    """Invertible, even where the outputs do not see a state."""
    diagonal = np.abs(information.diagonal())
    return (information + information.T) / 2 + np.diag(1e-10 * diagonal + 1e-14 * diagonal.max() + 1e-100)
