"""Steps that make or use a fit."""

from typing import Any, Literal

import attrs
import xarray as xr

import sysidkit as sk

Focus = Literal["prediction", "simulation"]


@attrs.frozen(kw_only=True)
class FitOptions(sk.Step):
    """The options of `sysidkit.identify` that every fitting step shares."""

    estimator: Any = "kalman"
    fixed: dict[str, Any] | None = None
    offsets: bool = True
    stable: bool = False
    ridge: float = 0.0
    seed: int = 0

    def arguments(self, owner: type) -> dict[str, Any]:
        """The fields that `owner` has, by name."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(owner)}


@attrs.frozen(kw_only=True)
class Identify(FitOptions):
    """Fit a model. `initial = "fit"` starts from the fit of an earlier step."""

    order: int | None = None
    model: Any = None
    identifier: Any = "auto"
    initial: Any = None
    focus: Focus = "prediction"

    def check(self, plan: sk.Plan) -> None:
        plan.needs("data", *["fit"] * (self.initial == "fit"))
        sk.check_options(**self.arguments(Identify) | ({"initial": None} if self.initial == "fit" else {}))
        plan.makes("fit")

    def run(self, context: sk.Context) -> None:
        assert context.data is not None
        arguments: dict[str, Any] = self.arguments(Identify) | (
            {"initial": context.fit} if self.initial == "fit" else {}
        )
        context.fit = sk.identify(context.data, **arguments, executor=context.executor)
        context.interrupted = context.fit.stop_reason == "interrupted"


@attrs.frozen(kw_only=True)
class Select(FitOptions):
    """Pick the order, family and focus by cross-validation, and fit the winner."""

    orders: list[int] = attrs.field(factory=lambda: [1, 2, 3, 4, 5, 6], validator=attrs.validators.min_len(1))
    models: list[Any] = attrs.Factory(lambda: ["linear", "bilinear_observation"])
    focuses: list[Focus] = attrs.Factory(lambda: ["prediction", "simulation"])
    identifier: Any = None
    folds: int = attrs.field(default=4, validator=attrs.validators.ge(2))
    horizon: int | None = attrs.field(default=None, validator=attrs.validators.optional(attrs.validators.ge(1)))

    def check(self, plan: sk.Plan) -> None:
        plan.needs("data")
        for choice in [{"order": order} for order in self.orders] + [{"model": model} for model in self.models]:
            sk.check_options(**self.arguments(FitOptions), identifier=self.identifier or "auto", **choice)
        plan.makes("fit")

    def run(self, context: sk.Context) -> None:
        assert context.data is not None
        context.fit = sk.select(context.data, **self.arguments(Select), executor=context.executor)
        context.interrupted = context.fit.stop_reason == "interrupted"


@attrs.frozen(kw_only=True)
class _OnRecord(sk.Step):
    """Applies the fit to the test record, or to the training record if there is none."""

    horizon: int = attrs.field(default=1, validator=attrs.validators.ge(1))

    def check(self, plan: sk.Plan) -> None:
        plan.needs("fit", "test" if plan.has("test") else "data")

    @staticmethod
    def subjects(context: sk.Context) -> tuple[sk.Fit, xr.Dataset]:
        record = context.data if context.test is None else context.test
        assert context.fit is not None
        assert record is not None
        return context.fit, record


@attrs.frozen(kw_only=True)
class Validate(_OnRecord):
    """Score the fit on the test record, or on the training record if there is none. The scores are saved with it."""

    lags: int = attrs.field(default=20, validator=attrs.validators.ge(1))

    def run(self, context: sk.Context) -> None:
        fit, record = self.subjects(context)
        context.fit = attrs.evolve(fit, validation=sk.validate(fit, record, self.horizon, self.lags))


@attrs.frozen(kw_only=True)
class Predict(_OnRecord):
    """Predict the test record, or the only record. Store the result with a `save` step and `what = "prediction"`."""

    def check(self, plan: sk.Plan) -> None:
        super().check(plan)
        plan.makes("prediction")

    def run(self, context: sk.Context) -> None:
        context.results["prediction"] = sk.predict(*self.subjects(context), self.horizon)
