import base64
import re

import numpy as np
import pytest

import sysidkit as sk
from systems import random_model, record

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")
NAME = "<script>alert(1)</script> $\\frac{ {{7*7}}$"


def page(tmp_path, fit, data, **options):
    sk.report(fit, data, tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_it_is_self_contained_and_escapes_names(data, truth, tmp_path):
    named, test = (
        sk.dataset(d["u"], d["y"], inputs=NAME, outputs=f"{NAME}!", output_units="<b>")
        for d in (data, record(truth, seed=1))
    )
    fit = sk.select(named, [2], focuses="prediction", identifier="ml")
    text = page(tmp_path, fit, named, test=test)
    images = re.findall(r'src="([^"]*)"', text)
    assert len(images) == 6
    assert all(
        base64.b64decode(image.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG") for image in images
    )
    assert all(part in text for part in ("Candidates", "never saw", "{{7*7}}", "&lt;script&gt;"))
    for html in (text, fit._repr_html_()):
        assert not re.search("<script|<b>|https?:", html)


def test_a_missing_bilinear_term_is_said_in_plain_words(data, tmp_path):
    text = page(tmp_path, sk.identify(data, model="linear", identifier="ml"), data)
    assert "try the model &#39;bilinear_observation&#39;" in text
    assert "so they flatter it" in text


def test_no_inputs_many_outputs_and_a_grey_box(tmp_path):
    data = record(random_model(1, 1, 0, 9), 150, missing=0.1)
    assert "Step and frequency" not in page(tmp_path, sk.identify(data, 1, identifier="subspace"), data)
    truth = sk.create_model("capacitor", dt=1e-9)
    data = sk.simulate(truth, 12 * np.random.default_rng(0).standard_normal(300), noise=True, seed=0)
    text = page(tmp_path, sk.identify(data, initial=truth, identifier="ml", fixed={"alpha": 0.1}), data)
    assert re.search("<td>alpha</td><td>0.1</td><td>held</td>", text)


def test_the_plots_show_the_results(fit, data):
    scores, intervals = sk.validate(fit, data), sk.uncertainty(fit, data)
    measured, simulated = sk.plots.simulation(scores).axes[0].lines
    assert np.array_equal(measured.get_ydata(), data["y"][:, 0])
    assert np.array_equal(simulated.get_ydata(), scores["y_simulated"][:, 0])
    assert np.array_equal(sk.plots.step_response(intervals).axes[0].lines[0].get_ydata(), intervals["step"][:, 0, 0])
    with pytest.raises(sk.SysidError, match="sk.uncertainty"):
        sk.plots.poles(scores)


def test_a_fit_prints_a_summary(fit):
    assert re.search(r"bilinear_observation, order 2(?s:.*)ml: converged after \d+ iterations", repr(fit))
