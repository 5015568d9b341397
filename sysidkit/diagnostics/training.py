"""The training record as a fit saw it."""

from sysidkit.data.signals import Signals, digest
from sysidkit.diagnostics.model_errors import left_out
from sysidkit.interfaces.fit import Fit
from sysidkit.interfaces.model import Model


def as_fitted(subject: Fit | Model, signals: Signals) -> Signals:
    """The record less the fit's `outliers`, if it is that fit's training record. Any other comes back as it is."""
    if not isinstance(subject, Fit) or subject.outliers is None:
        return signals
    if subject.provenance.get("data_sha256") != digest(signals):
        return signals
    return left_out(signals, subject.outliers.values)
