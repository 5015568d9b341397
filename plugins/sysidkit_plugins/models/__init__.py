"""The built-in model families."""

import sysidkit as sk
from sysidkit_plugins.models.black_box import BilinearObservation, Linear
from sysidkit_plugins.models.capacitor import Capacitor


@sk.hookimpl
def sysidkit_models() -> dict[str, type[sk.Model]]:
    return {"bilinear_observation": BilinearObservation, "linear": Linear, "capacitor": Capacitor}
