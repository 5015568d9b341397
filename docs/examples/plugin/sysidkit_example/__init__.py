"""An example plugin. The entry point names this module, and the hooks below name its components."""

import sysidkit as sk
from sysidkit_example.despike import Despike
from sysidkit_example.evolution import DifferentialEvolution
from sysidkit_example.extended_kalman import ExtendedKalman
from sysidkit_example.models import QuadraticObservation, SaturatingSensor


@sk.hookimpl
def sysidkit_models() -> dict[str, type[sk.Model]]:
    return {"quadratic_observation": QuadraticObservation, "saturating_sensor": SaturatingSensor}


@sk.hookimpl
def sysidkit_estimators() -> dict[str, type[sk.StateEstimator]]:
    return {"extended_kalman": ExtendedKalman}


@sk.hookimpl
def sysidkit_identifiers() -> dict[str, type[sk.Identifier]]:
    return {"differential_evolution": DifferentialEvolution}


@sk.hookimpl
def sysidkit_steps() -> dict[str, type[sk.Step]]:
    return {"despike": Despike}
