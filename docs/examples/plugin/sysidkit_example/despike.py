"""A pipeline step."""

import attrs

import sysidkit as sk


@attrs.frozen
class Despike(sk.Step):
    """Mark as missing the outputs that lie over `threshold` robust deviations from their median."""

    threshold: float = attrs.field(default=8.0, validator=attrs.validators.gt(0))

    def check(self, plan: sk.Plan) -> None:
        plan.needs("data")

    def run(self, context: sk.Context) -> None:
        assert context.data is not None
        y = context.data["y"]
        distance = abs(y - y.median("time"))
        context.data = context.data.assign(y=y.where(distance <= self.threshold * 1.4826 * distance.median("time")))
