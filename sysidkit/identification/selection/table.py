"""`fit.candidates`: a row for every order, family and focus, whatever became of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sysidkit.errors import SysidError
from sysidkit.identification.selection.candidates import Candidate, Family
from sysidkit.identification.selection.race import Result, error_of
from sysidkit.identification.selection.search import Left
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import delays_of

Outcome = Result | Left | SysidError


def table_of(
    outcomes: Mapping[Candidate, Outcome],
    families: Sequence[Family],
    finished: Mapping[Candidate, Fit],
    winner: Candidate,
    best_linear: Candidate | None,
) -> xr.Dataset:
    """`finished` has the final fits of the winner and the best linear model."""
    rows = []
    for candidate, outcome in outcomes.items():
        family = families[candidate.family]
        row = {"order": candidate.order, "model": family.name, "options": family.options, "focus": candidate.focus}
        row |= _scores(outcome, finished.get(candidate)) if isinstance(outcome, Result) else _blank(outcome)
        rows.append(row | {"selected": candidate == winner, "best_linear": candidate == best_linear})
    return xr.Dataset({name: ("candidate", np.array([row[name] for row in rows])) for name in rows[0]})


def _scores(result: Result, finished: Fit | None) -> dict[str, Any]:
    fit = finished or result.fit
    assert isinstance(fit, Fit)
    return {
        "delays": ", ".join(map(str, delays_of(fit.model))),
        "shrinkage": result.recipe.shrinkage,
        "held_out_fit": 100 * (1 - error_of(result.held_out.plain)),
        "disagreement": 100 * float(np.sqrt(result.disagreement).mean()),
        "log_likelihood": fit.log_likelihood,
        "parameters": fit.provenance["parameter_count"],
        "aic": fit.aic,
        "bic": fit.bic,
        "status": fit.stop_reason,
    }


def _blank(outcome: Left | SysidError) -> dict[str, Any]:
    scores = dict.fromkeys(("shrinkage", "held_out_fit", "disagreement", "log_likelihood"), np.nan)
    status = outcome.status if isinstance(outcome, Left) else str(outcome)
    return {"delays": "", **scores, "parameters": 0, "aic": np.nan, "bic": np.nan, "status": status}
