"""`robust=True`: marks bad readings by the model and refits without them, until the marks settle."""

import numpy as np

from sysidkit.diagnostics.bad_readings import bad_readings
from sysidkit.diagnostics.model_errors import Errors
from sysidkit.diagnostics.regressors import Mask
from sysidkit.identification.job import Job
from sysidkit.identification.trials import Trial, Trials
from sysidkit.interfaces.model import Model

_ROUNDS = 4


def marks_for(job: Job, model: Model | None = None) -> Mask:
    """The spikes and frozen stretches of the job's whole record, as (samples, outputs). Without a model, the plainest.

    Every reading is judged anew, so one that an earlier and worse model had marked can come back.
    """
    errors = None if model is None else Errors(model, job.problem.estimator, job.recorded)
    marks = bad_readings(job.recorded, errors).either
    # An output must keep something to be fitted to.
    kept = np.where(marks, np.nan, job.recorded.y)
    return marks & (np.fmax.reduce(kept, axis=0) > np.fmin.reduce(kept, axis=0))


def without_bad_readings(trials: Trials, trial: Trial) -> Trial:
    for _ in range(_ROUNDS):
        marks = marks_for(trial.job, trial.fit.model)
        if trial.job.outliers is not None and np.array_equal(marks, trial.job.outliers.values):
            break
        if not (refined := trials.attempted(trial.job.leaving_out(marks), trial.fit.model)):
            break
        trial = trials.kept(refined)
    return trials.afresh(trial)
