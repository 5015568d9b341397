"""What a report holds against a model: the fit's own findings first, and then what validation and intervals add."""

import numpy as np
import xarray as xr

from sysidkit.interfaces.fit import Fit

LEVEL = 0.01  # Several tests are run at once, so a finding needs more than the usual 5%.
_POOR = 50.0  # Percent: a fit under this leaves more than half of the output's spread.


def findings(fit: Fit, validation: xr.Dataset, intervals: xr.Dataset | None) -> list[str]:
    notes = list(fit.warnings)
    poles = intervals if intervals is not None and "pole_magnitude" in intervals else None
    colour = _cause_of_colour(fit, has_spare_states=poles is not None and _vague_poles(poles) > 0)
    for index in range(validation.sizes["output"]):
        notes += _of_output(fit, validation.isel(output=index), colour)
    if poles is not None:
        notes += _of_poles(fit, poles)
    if validation.attrs["on_training_data"]:
        notes.append(
            "The scores come from the data that the model was fitted to, so they flatter it. Hold some data back."
        )
    elif validation.attrs.get("overlaps_training"):
        notes.append("The scores come from a record that overlaps the training data, so they flatter the model.")
    return notes


def _of_output(fit: Fit, scores: xr.Dataset, cause_of_colour: str) -> list[str]:
    """Each symptom with its usual cause. Once the checks have named a cause, no rival is offered."""
    output = str(scores["output"].item())
    symptoms = _poor_fit(fit, scores, output)
    if "whiteness_p" in scores:
        symptoms += _patterns(fit, scores, output, cause_of_colour)
    if not fit.findings:
        return [f"{symptom}{usual_cause}" for symptom, usual_cause in symptoms]
    if not symptoms:
        return []
    return [" ".join(f"{symptom}." for symptom, _ in symptoms) + " Deal with the findings above first."]


def _poor_fit(fit: Fit, scores: xr.Dataset, output: str) -> list[tuple[str, str]]:
    if fit.provenance.get("closed_loop"):
        score = float(scores.get("prediction_fit", np.nan))
        symptom = f"The predictions of {output!r} fit only {score:.3g}%"
        return [(symptom, ": much of it is noise, or the model misses it.")] if score < _POOR else []
    score = float(scores["simulation_fit"])
    if not score < _POOR:
        return []
    if score < 0:
        return [(f"The simulation of {output!r} is further off than its plain mean", ".")]
    return [(f"The simulation of {output!r} fits only {score:.3g}%", ": the inputs leave much of it unexplained.")]


def _patterns(fit: Fit, scores: xr.Dataset, output: str, cause_of_colour: str) -> list[tuple[str, str]]:
    symptoms = []
    is_coloured = bool(scores["whiteness_p"] < LEVEL)
    if is_coloured:
        symptoms.append((f"The prediction errors of {output!r} follow a pattern", cause_of_colour))
    # The two input tests assume white errors, and fire too easily without them.
    verb = "may" if is_coloured else "still"
    tests = {
        "input_p": ("{}", ", which means that the model misses part of that response."),
        "bilinear_p": ("products of {} with past inputs", _cause_of_products(fit)),
    }
    for test, (what, usual_cause) in tests.items():
        if names := [repr(str(name)) for name in scores["input"].values[scores[test].values < LEVEL]]:
            symptoms.append((f"The errors of {output!r} {verb} depend on {what.format(', '.join(names))}", usual_cause))
    return symptoms


def _cause_of_colour(fit: Fit, has_spare_states: bool) -> str:
    """It offers no cure that was tried, and no higher order where another note offers a lower one."""
    form = fit.model.state_space()
    if fit.provenance.get("focus") == "simulation":
        if form is None or not form.process_cov.any():
            return ". That is expected with the simulation focus, which fits no noise model."
        return '. The dynamics were fitted for simulation. To predict with the model, select with focuses="prediction".'
    cures = [] if has_spare_states else ["a higher order"]
    if fit.model.is_black_box and "cross_cov" not in fit.model.parameters:
        cures.append('noise="correlated"')
    advice = f" It may do better with {' or with '.join(cures)}." if cures else ""
    return f", so the bands and intervals below are too narrow.{advice}"


def _cause_of_products(fit: Fit) -> str:
    if not fit.model.is_black_box or fit.provenance.get("selection", {}).get("all_families"):
        return ": the system is nonlinear in a way that this model lacks."
    has_tried = _has_products(fit) or "bilinear_terms_held" in fit.provenance or fit.provenance.get("closed_loop")
    if has_tried:
        return ': the system is nonlinear in a way that this model lacks. Try sk.select with models="all".'
    return ": try the model 'bilinear_observation'."


def _has_products(fit: Fit) -> bool:
    form = fit.model.state_space()
    return form is None or form.N is not None or bool(form.C[1:].any())


def _vague_poles(intervals: xr.Dataset) -> int:
    return int((~(intervals["pole_real_upper"] - intervals["pole_real_lower"] < 1)).sum())


def _of_poles(fit: Fit, intervals: xr.Dataset) -> list[str]:
    notes = []
    if vague := _vague_poles(intervals):
        notes.append(f"The data hardly pin down {vague} of the poles. A lower order may serve as well.")
    samples = fit.provenance.get("samples", np.inf)
    if _has_products(fit) and intervals["pole_magnitude"].max() > np.exp(-1 / samples):
        notes.append(
            "The slowest time constant is longer than the record. The responses are taken around a steady state "
            "that the data never reached, so they are an extrapolation."
        )
    return notes
