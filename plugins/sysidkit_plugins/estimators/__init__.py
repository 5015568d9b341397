"""The built-in state estimators."""

import sysidkit as sk
from sysidkit_plugins.estimators.dense import Dense
from sysidkit_plugins.estimators.kalman import Kalman
from sysidkit_plugins.estimators.reference import Reference


@sk.hookimpl
def sysidkit_estimators() -> dict[str, type[sk.StateEstimator]]:
    return {"kalman": Kalman, "reference": Reference, "dense": Dense}
