"""What the validation and the intervals say against a model, in plain words."""

import numpy as np
import xarray as xr

from sysidkit.interfaces.fit import Fit

LEVEL = 0.01  # Several tests are run at once, so a finding needs more than the usual 5%.


def findings(fit: Fit, validation: xr.Dataset, intervals: xr.Dataset | None) -> list[str]:
    notes = list(fit.warnings)
    if validation.attrs["on_training_data"]:
        notes.append(
            "The scores come from the data that the model was fitted to, so they flatter it. Hold some data back."
        )
    elif validation.attrs.get("overlaps_training"):
        notes.append("The scores come from a record that overlaps the training data, so they flatter the model.")
    has_products = (form := fit.model.state_space()) is None or len(form.C) > 1
    for j, output in enumerate(map(str, validation["output"].values)):
        part = validation.isel(output=j)
        if (score := float(part["simulation_fit"])) < 50:
            notes.append(
                f"The simulation of {output!r} fits only {score:.3g}%: the inputs leave much of it unexplained."
            )
        if "whiteness_p" not in part:
            continue
        if part["whiteness_p"] < LEVEL:
            cause = (
                "That is expected with the simulation focus, which fits no noise model"
                if fit.provenance.get("focus") == "simulation"
                else "A higher order may do better"
            )
            notes.append(
                f"The prediction errors of {output!r} follow a pattern. {cause}. "
                "The bands and intervals below are too narrow."
            )
        # The two input tests assume white errors, and fire too easily without them.
        verb = "may" if part["whiteness_p"] < LEVEL else "still"
        for test, message in (
            ("input_p", "depend on {}, which means that the model misses part of that response."),
            (
                "bilinear_p",
                "depend on products of {} with past inputs: "
                + (
                    "the system is nonlinear in a way that this model lacks."
                    if has_products
                    else "try the model 'bilinear_observation'."
                ),
            ),
        ):
            if names := [repr(str(name)) for name in part["input"].values[part[test].values < LEVEL]]:
                notes.append(f"The errors of {output!r} {verb} {message.format(', '.join(names))}")
    if intervals is not None and "pole_magnitude" in intervals:
        vague = ~(intervals["pole_real_upper"] - intervals["pole_real_lower"] < 1).values
        if vague.any():
            notes.append(
                f"The data hardly pin down {int(np.sum(vague))} of the poles. A lower order may serve as well."
            )
        samples = fit.provenance.get("samples", np.inf)
        if has_products and intervals["pole_magnitude"].max() > np.exp(-1 / samples):
            notes.append(
                "The slowest time constant is longer than the record. The responses are taken around a steady state "
                "that the data never reached, so they are an extrapolation."
            )
    return notes
