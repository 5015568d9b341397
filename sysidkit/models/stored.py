"""What is left of a stored model when its plugin is gone."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from sysidkit.arrays import Array
from sysidkit.errors import SysidError
from sysidkit.form.state_space import StateSpace
from sysidkit.interfaces.model import Model
from sysidkit.models.matrix_model import affine_features, constant_features

FEATURES = {"constant": constant_features, "affine": affine_features}


@attrs.frozen(eq=False)
class StoredModel(Model):
    """The stored parameters and form. It can be simulated and filtered if its features are [1] or [1, u]."""

    family: str
    settings: Mapping[str, Any]
    values: Mapping[str, Array]
    dims: Mapping[str, tuple[str, ...]]
    form: StateSpace | None
    feature_kind: str

    def __attrs_post_init__(self) -> None:
        pass

    def __getattr__(self, name: str) -> Array:
        if name in ("values", "form") or name.startswith("_"):
            raise AttributeError(name)
        return self.values[name] if name in self.values else getattr(self.form, name)

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    @property
    def parameters(self) -> dict[str, Array]:
        return dict(self.values)

    def state_space(self) -> StateSpace | None:
        return self.form

    def features(self, u: Array) -> Array:
        if self.feature_kind not in FEATURES:
            raise SysidError(
                f"The model {self.family!r} has its matrices, but its observation needs its plugin. Install it."
            )
        return FEATURES[self.feature_kind](u)

    def pull_back(self, gradient: StateSpace) -> dict[str, Array]:
        return gradient._asdict()


def feature_kind(model: Model) -> str:
    """ "constant" or "affine" if the model's features match those on inputs of many sizes, and else "custom"."""
    if isinstance(model, StoredModel):
        return model.feature_kind
    u = np.random.default_rng(0).standard_normal((50, model.sizes["input"])) * np.logspace(-9, 9, 50)[:, None]
    with np.errstate(all="ignore"):
        features = model.features(u)
    return next((kind for kind, known in FEATURES.items() if np.array_equal(features, known(u))), "custom")
