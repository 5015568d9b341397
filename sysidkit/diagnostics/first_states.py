"""Whether experiments start further apart than the model's one first state allows."""

import numpy as np
from scipy.special import chdtrc

from sysidkit.arrays import Array
from sysidkit.diagnostics.model_errors import Errors
from sysidkit.interfaces.finding import Finding
from sysidkit.models.matrix_model import bare

_LEVEL = 1e-6
_HARMFUL = 0.1  # The share of the squared errors that first states must account for, beyond what chance gives.


def starts_apart(errors: Errors) -> list[Finding]:
    """A finding if a first state for each experiment would remove much of the model's error."""
    experiments = errors.signals.experiments
    form = errors.model.state_space()
    if len(experiments) < 2 or form is None or form.initial_means is not None:
        return []
    standard = np.nan_to_num(errors.standard)
    slopes = _slopes(errors, standard)
    explained = freedom = 0.0
    for rows in experiments:
        columns = slopes[rows].reshape(-1, slopes.shape[-1])
        weights, _, rank, _ = np.linalg.lstsq(columns, standard[rows].ravel(), rcond=1e-7)
        explained += np.sum((columns @ weights) ** 2)
        freedom += rank
    total = np.sum(standard**2)
    spare = np.count_nonzero(~np.isnan(errors.standard)) - freedom
    if not freedom or spare < freedom:
        return []
    noise = (total - explained) / spare
    share = (explained - freedom * noise) / total
    if not (share > _HARMFUL and chdtrc(freedom, explained / noise) < _LEVEL):
        return []
    return [
        Finding(
            "The experiments start apart, further than the model's one first state allows.",
            f"A first state for each would remove {min(share, 0.99):.0%} of the fit's squared error.",
            'Fit with initial_state="each".',
        )
    ]


def _slopes(errors: Errors, standard: Array) -> Array:
    """(samples, outputs, states): how the errors move with the first state. They are affine in it, so this is exact."""
    model = bare(errors.model)
    values = model.parameters
    drive = np.abs(values["B"]) @ np.abs(errors.signals.known(model).inputs).max(axis=0)
    size = np.abs(values["initial_mean"]) + drive + np.sqrt(np.diag(values["initial_cov"] + values["process_cov"]))
    slopes = []
    for step in np.diag(np.where(size > 0, size, 1.0)):
        moved = model.with_parameters({"initial_mean": values["initial_mean"] + step})
        slopes.append(np.nan_to_num(Errors(moved, errors.estimator, errors.signals).standard) - standard)
    return np.stack(slopes, axis=-1)
