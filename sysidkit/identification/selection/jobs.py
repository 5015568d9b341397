"""Makes the jobs of one selection. All are on one record, with the same readings left out."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sysidkit.diagnostics.regressors import Mask
from sysidkit.errors import SysidError
from sysidkit.identification.job import Job
from sysidkit.identification.request import has_terms_to_shrink, prepare
from sysidkit.plugin_system.registry import Default

# Held-out scores need the optimum only roughly. The winner is polished afterwards.
_ROUGH = {"tolerance": 0.05}
SEARCH = {"name": Default("auto"), "starts": 2, "max_starts": 2, "max_iterations": 50, **_ROUGH}
ESTIMATE = {"name": Default("subspace")}
SHRINKING = {"name": Default("ml"), "max_iterations": 25, "shrinkage": 1.0, **_ROUGH}
POLISH = {"name": Default("ml")}


class Jobs:
    """`options` are those of `identify`, and `marks` the readings to leave out, as (samples, outputs)."""

    def __init__(self, data: xr.Dataset, options: Mapping[str, Any], marks: Mask | None) -> None:
        self._data = data
        self.options = dict(options)
        self.marks = marks
        self.named_identifier = self.options.pop("identifier", None)
        """If the user names one, it fits every candidate from the data, and nothing is shrunk."""
        self._ridge = self.options.pop("ridge", 0.0)

    def make(self, order: int, spec: Any, focus: str, identifier: Any) -> Job | SysidError:
        """The job, or why there can be none."""
        options: dict[str, Any] = self.options | {"focus": focus, "identifier": self.named_identifier or identifier}
        if focus == "simulation":
            options.pop("noise", None)  # It applies to the noise model that the winner gets afterwards.
        try:
            job = prepare(self._data, order, spec, **options)
            if self._ridge and (has_terms_to_shrink(job.problem) or not job.problem.is_black_box):
                job = prepare(self._data, order, spec, ridge=self._ridge, **options)
        except SysidError as error:
            return error
        return job if self.marks is None else job.leaving_out(self.marks)
