"""A non-iterative estimate."""

from typing import ClassVar

import attrs
import numpy as np

import sysidkit as sk
from sysidkit_plugins.identifiers.basis import adopt
from sysidkit_plugins.identifiers.parts import WHOLE_FORM
from sysidkit_plugins.identifiers.starts import Starts


@attrs.frozen
class Subspace(sk.Identifier):
    """The likelier of canonical variate analysis and bilinear Ho-Kalman. It is where `em` and `ml` start."""

    handles: ClassVar[frozenset[str]] = WHOLE_FORM

    def check(self, problem: sk.Problem) -> None:
        if problem.has_start and not problem.is_black_box:
            raise sk.SysidError(
                "The identifier 'subspace' estimates matrices, not this model's own parameters. Use 'ml'."
            )

    def identify(self, problem: sk.Problem) -> sk.Fit:
        found: list[tuple[float, sk.Model]] = []
        failure: Exception | None = None
        for estimate in list(Starts(problem).structured().values())[:2] if problem.is_black_box else [None]:
            try:
                with np.errstate(all="ignore"):
                    model = problem.start() if estimate is None else adopt(problem, estimate())
                found.append((problem.estimator.log_likelihood(model, problem.signals), model))
            except (sk.NumericalError, np.linalg.LinAlgError) as error:
                failure = error
        if not found:
            raise sk.NumericalError(str(failure))
        log_likelihood, model = max(found, key=lambda item: item[0] - problem.penalty(item[1]))
        progress = sk.Progress("subspace", max_iterations=0)
        progress.record(model, log_likelihood)
        progress.stop("not_iterative")
        return progress.fit()
