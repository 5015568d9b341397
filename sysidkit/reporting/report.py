"""`report`: one HTML file with everything that speaks for or against a fit."""

import base64
import io
import warnings
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from sysidkit.diagnostics.uncertainty import uncertainty
from sysidkit.diagnostics.validation import validate
from sysidkit.errors import SysidError, import_extra
from sysidkit.files.atomic import PathLike, check_writable, replacing
from sysidkit.inference.linearisation import checked_point
from sysidkit.interfaces.fit import Fit
from sysidkit.reporting import plots, summary
from sysidkit.reporting.findings import LEVEL, findings


def report(
    fit: Fit,
    data: xr.Dataset,
    path: PathLike,
    test: xr.Dataset | None = None,
    *,
    title: str | None = None,
    operating_point: Any = None,
) -> None:
    """Write a self-contained HTML report, atomically.

    `data` is the record that was fitted, which gives the intervals. The scores come from the fit's own validation if
    it has one, else from `test`, else from `data`. Responses are taken at `operating_point`, by default the mean input.
    """
    jinja2 = import_extra("jinja2", "report", "A report")
    if not isinstance(fit, Fit):
        raise SysidError(f"A report needs a fit, not {type(fit).__name__}.")
    check_writable(path)
    if operating_point is not None:
        checked_point(fit, operating_point)
    scores, notes = _scores(fit, data, test), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            intervals = uncertainty(fit, data, operating_point)
        except (SysidError, np.linalg.LinAlgError) as error:
            intervals = None
            notes.append(f"There are no intervals or responses: {error}")
    notes += [str(item.message) for item in caught if issubclass(item.category, UserWarning)]
    figures = {"simulation": plots.simulation(scores), "convergence": plots.convergence(fit)}
    if "autocorrelation" in scores:
        figures["residuals"] = plots.residuals(scores)
    if intervals is not None and "pole_real" in intervals:
        figures["poles"] = plots.poles(intervals)
        if intervals.sizes["input"]:
            figures |= {"step": plots.step_response(intervals), "frequency": plots.frequency_response(intervals)}
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(source)
        .render(
            title=title or f"Model of {', '.join(fit.outputs) or 'the outputs'}",
            facts=[row for row in summary.facts(fit) if not row[0].endswith(" fit")],
            findings=findings(fit, scores, intervals) + notes,
            record="the training data" if scores.attrs["on_training_data"] else "data that the fit never saw",
            figures={name: _png(figure) for name, figure in figures.items()},
            level=LEVEL,
            tables=_score_tables(scores) | _interval_tables(intervals),
            candidates=None if fit.candidates is None else summary.candidate_rows(fit.candidates),
            point=None
            if intervals is None
            else ", ".join(f"{p.input.item()} = {p.item():.4g}" for p in intervals["operating_point"]),
            parameters={
                name: np.array2string(np.asarray(value), precision=5) for name, value in fit.model.parameters.items()
            },
            provenance=fit.provenance,
        )
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _scores(fit: Fit, data: xr.Dataset, test: xr.Dataset | None) -> xr.Dataset:
    if test is None:
        return validate(fit, data) if fit.validation is None else fit.validation
    if fit.validation is None:
        return validate(fit, test)
    return validate(fit, test, int(fit.validation.attrs["horizon"]), fit.validation.sizes.get("lag", 21) - 1)


def _png(figure: Any) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such a name in the browser's fonts.
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _verdict(p: float) -> str:
    if np.isnan(p):
        return "-"
    return f"{'passed' if p >= LEVEL else 'failed'} (p {'< 0.001' if p < 0.001 else f'= {p:.2g}'})"


def _score_tables(scores: xr.Dataset) -> dict[str, list[list[str]]]:
    columns = {
        "simulation_fit": "Simulation fit [%]",
        "rmse": "RMSE",
        "prediction_fit": f"{scores.attrs['horizon']}-step fit [%]",
    }
    columns = {name: title for name, title in columns.items() if name in scores}
    parts = [scores.isel(output=j) for j in range(scores.sizes["output"])]
    tables = {
        "scores": [["Output", *columns.values()]],
        "tests": [["Output", "The errors should not depend on", "Result"]],
    }
    for part in parts:
        name = str(part["output"].item())
        tables["scores"].append([name, *(f"{part[key].item():.{3 if key == 'rmse' else 4}g}" for key in columns)])
        if "whiteness_p" in part:
            tables["tests"].append([name, "their own past", _verdict(part["whiteness_p"].item())])
            for source, plain, products in zip(
                part["input"].values, part["input_p"].values, part["bilinear_p"].values, strict=True
            ):
                tables["tests"] += [
                    [name, str(source), _verdict(plain)],
                    [name, f"{source} times past inputs", _verdict(products)],
                ]
    return tables


def _interval_tables(intervals: xr.Dataset | None) -> dict[str, list[list[str]]]:
    def interval(row: Any, name: str) -> str:
        if not np.isfinite(row[f"{name}_std"]):
            return "not determined"
        return f"{row[f'{name}_lower'].item():.5g} to {row[f'{name}_upper'].item():.5g}"

    tables = {}
    if intervals is not None and "pole_real" in intervals:
        unit = " [s]" if intervals["time"].attrs.get("units") == "s" else ""
        tables["poles"] = [["Pole", "Magnitude", "95% interval", f"Time constant{unit}", f"Period{unit}"]]
        for row in (intervals.isel(pole=k) for k in np.flatnonzero(intervals["pole_imag"].values >= 0)):
            pole, dt = complex(row["pole_real"].item(), row["pole_imag"].item()), intervals.attrs["dt"]
            tables["poles"].append(
                [
                    f"{pole.real:.5g}" + f" ± {pole.imag:.5g}j" * bool(pole.imag),
                    f"{abs(pole):.5g}",
                    interval(row, "pole_magnitude"),
                    f"{-dt / np.log(abs(pole)):.4g}" if 0 < abs(pole) < 1 else "-",
                    f"{2 * np.pi * dt / np.angle(pole):.4g}" if np.angle(pole) else "-",
                ]
            )
    if intervals is not None and "estimate" in intervals:
        tables["parameters"] = [["Parameter", "Estimate", "95% interval", "Unit"]]
        for row in (intervals.isel(parameter=k) for k in range(intervals.sizes["parameter"])):
            spread = "held" if row["estimate_std"] == 0 else interval(row, "estimate")
            tables["parameters"].append(
                [str(row["parameter"].item()), f"{row['estimate'].item():.5g}", spread, str(row["unit"].item())]
            )
    return tables
