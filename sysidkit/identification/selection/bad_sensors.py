"""Which readings a selection leaves out: all candidates must be scored on the same ones."""

import attrs
import numpy as np

from sysidkit.data.signals import Signals
from sysidkit.diagnostics.bad_readings import bad_readings
from sysidkit.diagnostics.regressors import Mask
from sysidkit.errors import NumericalError
from sysidkit.identification.job import Job
from sysidkit.identification.robust import marks_for
from sysidkit.interfaces.finding import Finding
from sysidkit.interfaces.fit import Fit

_ROUNDS = 3
_TURNED_ON = "So robust was turned on: they are left out, and marked in fit.outliers. To keep them, give robust=False."


def first_marks(signals: Signals) -> Mask:
    """The plainest bad readings, which need no model."""
    return bad_readings(signals).either


def second_marks(fit: Fit, job: Job) -> tuple[Mask | None, list[Finding]]:
    """The readings to leave out by the winner's judgement, or None if they call for no second selection.

    If `robust` was not asked for, the findings say why it is turned on.
    """
    findings = []
    if job.outliers is None:
        if not any("robust=True" in finding.cure for finding in fit.findings):
            return None, []
        findings = [attrs.evolve(finding, cure=_TURNED_ON) for finding in fit.findings if "robust=True" in finding.cure]
    marks = marks_for(job, fit.model)
    if job.outliers is not None and np.array_equal(marks, job.outliers.values):
        return None, []
    return _settled(job, marks), findings


def _settled(job: Job, marks: Mask) -> Mask:
    """A model that was fitted to bad readings hides some and blames good ones, so it is refitted without them."""
    for _ in range(_ROUNDS):
        try:
            refit = job.leaving_out(marks).run()
        except NumericalError:
            break
        if refit.stop_reason == "interrupted":
            raise KeyboardInterrupt
        earlier, marks = marks, marks_for(job, refit.model)
        if np.array_equal(marks, earlier):
            break
    return marks
