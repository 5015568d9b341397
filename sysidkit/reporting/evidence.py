"""Works out all that a report shows."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np
import xarray as xr

from sysidkit.arrays import Array
from sysidkit.data.overlap import shared_rows
from sysidkit.data.signals import Signals, digest
from sysidkit.diagnostics.uncertainty import uncertainty
from sysidkit.diagnostics.validation import validate
from sysidkit.errors import SysidError
from sysidkit.inference.linearisation import checked_point, linearise
from sysidkit.inference.pairing import aligned, sampled_like
from sysidkit.interfaces.fit import Fit
from sysidkit.reporting.responses import frequencies_for, responses_of, settling_steps


@attrs.define
class Evidence:
    """A part that cannot be had is None, and `notes` then says why."""

    fit: Fit
    training: xr.Dataset | None
    scores: xr.Dataset
    record: str
    """What the scores were taken on, in words."""
    notes: list[str]
    point: Array | None = None
    intervals: xr.Dataset | None = None
    responses: xr.Dataset | None = None
    """The poles and responses: the intervals, or else the same without them."""

    @property
    def by_predictions(self) -> bool:
        """Under feedback a simulation of the plant alone may drift or diverge, and so says little."""
        return bool(self.fit.provenance.get("closed_loop")) and "y_predicted" in self.scores


def gather(fit: Fit, data: xr.Dataset | None, test: xr.Dataset | None, operating_point: Any) -> Evidence:
    notes: list[str] = []
    with _noting(notes, pass_on=True):
        data, test = (None if record is None else aligned(fit, record).data for record in (data, test))
        scores = _scores(fit, data, test)
    training = _training_record(fit, data, test)
    scores, record = _with_overlap(scores, fit, training)
    evidence = Evidence(fit, training, scores, record, notes)
    with _noting(notes), _skipping(notes, "There are no poles or responses"):
        _add_responses(evidence, test, operating_point)
    return evidence


@contextmanager
def _noting(notes: list[str], pass_on: bool = False) -> Iterator[None]:
    """Put warnings in the report."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for item in caught:
        if issubclass(item.category, UserWarning):
            notes.append(str(item.message))
        if pass_on:
            warnings.warn(item.message, stacklevel=5)


@contextmanager
def _skipping(notes: list[str], loss: str) -> Iterator[None]:
    """A part that fails must not cost the user the rest of the report."""
    try:
        yield
    except (SysidError, np.linalg.LinAlgError) as error:
        notes.append(f"{loss}: {error}")


def _scores(fit: Fit, data: xr.Dataset | None, test: xr.Dataset | None) -> xr.Dataset:
    if test is not None:
        return validate(fit, test, *_settings(fit.validation))
    if fit.validation is not None:
        return fit.validation
    if data is None:
        raise SysidError("A report needs a record to score the fit on. Give data or test.")
    return validate(fit, data)


def _settings(validation: xr.Dataset | None) -> tuple[int, ...]:
    """The horizon and the lags of an earlier validation."""
    if validation is None:
        return ()
    lags = (validation.sizes["lag"] - 1,) if "lag" in validation.sizes else ()
    return int(validation.attrs["horizon"]), *lags


def _is_fitted(fit: Fit, record: xr.Dataset) -> bool:
    return bool(digest(Signals.from_dataset(record)) == fit.provenance.get("data_sha256"))


def _training_record(fit: Fit, data: xr.Dataset | None, test: xr.Dataset | None) -> xr.Dataset | None:
    """The record that was fitted, which after a split is the first part of a file. Failing that, `data`."""
    for record in (data, test):
        if record is not None and _is_fitted(fit, head := record.isel(time=slice(fit.provenance.get("samples")))):
            return head
    return data


def _with_overlap(scores: xr.Dataset, fit: Fit, training: xr.Dataset | None) -> tuple[xr.Dataset, str]:
    """The scores, marked if they rest on training samples, and the words for their record."""
    if scores.attrs["on_training_data"]:
        return scores, "the training data"
    is_known = training is not None and _is_fitted(fit, training)
    if training is not None and is_known:
        shared = shared_rows(scores["y_measured"].values, Signals.from_dataset(training).y)
        if shared.any():
            words = f"{len(shared):,} samples, {shared.sum():,} of which are in the training data"
            return scores.assign_attrs(overlaps_training=1), words
    if scores.attrs.get("overlaps_training"):
        return scores, "a record that overlaps the training data"
    return scores, "data that the fit never saw" if is_known else "another record than the one that was fitted"


def _add_responses(evidence: Evidence, test: xr.Dataset | None, operating_point: Any) -> None:
    fit, training = evidence.fit, evidence.training
    record = test if training is None else training
    if operating_point is None and record is not None:
        operating_point = Signals.from_dataset(record).u.mean(axis=0)
    model = fit.model if record is None else sampled_like(fit, Signals.from_dataset(record))
    lengths: dict[str, Any] = {}
    if model.state_space() is not None:
        evidence.point = checked_point(fit, operating_point)
        system = linearise(model, evidence.point)
        steps = settling_steps(system, fit.provenance.get("samples", evidence.scores.sizes["time"]))
        evidence.responses = responses_of(system, steps, evidence.scores)
        lengths = {"steps": steps, "frequencies": frequencies_for(steps, evidence.scores.attrs["dt"])}
    if training is None:
        return
    with _skipping(evidence.notes, "There are no intervals"):
        evidence.intervals = uncertainty(fit, training, operating_point, **lengths)
        if "pole_real" in evidence.intervals:
            evidence.responses = evidence.intervals
