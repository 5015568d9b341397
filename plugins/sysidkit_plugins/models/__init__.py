"""The built-in model families."""

import sysidkit as sk
from sysidkit_plugins.models.black_box import BilinearObservation, Linear
from sysidkit_plugins.models.capacitor import Capacitor
from sysidkit_plugins.models.nonlinear import Bilinear, Hammerstein


@sk.hookimpl
def sysidkit_models() -> dict[str, type[sk.Model]]:
    return {
        "bilinear_observation": BilinearObservation,
        "linear": Linear,
        "bilinear": Bilinear,
        "hammerstein": Hammerstein,
        "capacitor": Capacitor,
    }
