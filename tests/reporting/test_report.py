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
    assert len(images) == 8
    assert all(
        base64.b64decode(image.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG") for image in images
    )
    assert all(part in text for part in ("Candidates", "never saw", "{{7*7}}", "&lt;script&gt;"))
    for html in (text, fit._repr_html_()):
        assert not re.search("<script|<b>|https?:", html)


def test_a_missing_bilinear_term_is_said_in_plain_words(data, tmp_path, undrawn):
    text = page(tmp_path, sk.identify(data, model="linear", identifier="ml"), data)
    assert "try the model &#39;bilinear_observation&#39;" in text
    assert "so they flatter it" in text


def test_no_inputs_many_outputs_and_a_grey_box(tmp_path):
    data = record(random_model(1, 1, 0, 9), 150, missing=0.1)
    assert "Step and frequency" not in page(tmp_path, sk.identify(data, 1, identifier="subspace"), data)
    truth = sk.create_model("capacitor", dt=1e-9)
    data = sk.simulate(truth, 12 * np.random.default_rng(0).standard_normal(300), noise=True, seed=0)
    text = page(tmp_path, sk.identify(data, initial=truth, identifier="ml", fixed={"alpha": 0.1}), data)
    assert re.search("<td>alpha</td><td>0.1</td><td>-</td><td>held</td>", text)


@pytest.fixture
def undrawn(monkeypatch):
    """Leaves the plots out, for tests of the words."""
    monkeypatch.setattr("sysidkit.reporting.plots.artists.png_of", lambda *_: b"")


def test_it_says_truly_what_the_fit_saw(fit, data, truth, tmp_path, undrawn):
    cut = data.isel(time=slice(400, 450))
    longer = sk.concat([record(truth, 100, seed=1), cut])
    for training, test, words in (
        (data, cut, "On 50 samples, 50 of which are in the training data"),
        (data, longer, "On 150 samples, 50 of which are in the training data"),
        (None, cut, "On a record that overlaps the training data"),
    ):
        text = page(tmp_path, fit, training, test=test)
        assert (words in text, "flatter" in text, "never saw" in text) == (True, True, False)
    text = page(tmp_path, fit, None, test=record(truth, 100, seed=1))
    assert ("There are no intervals" in text, "Step and frequency" in text, "never saw" in text) == (True, True, False)


@pytest.mark.parametrize(
    ("order", "message"),
    [("fpd", "data must be a dataset, not str"), ("fdd", "path must be the name"), ("dfp", "needs a fit")],
)
def test_arguments_in_the_wrong_order(fit, data, tmp_path, order, message):
    arguments = {"f": fit, "d": data, "p": str(tmp_path / "x.html")}
    with pytest.raises(sk.SysidError, match=rf"{message}.*sk\.report\(fit, data, path"):
        sk.report(*(arguments[letter] for letter in order))
    assert not list(tmp_path.iterdir())


def test_a_fit_prints_a_summary(fit):
    assert re.search(r"bilinear_observation, order 2(?s:.*)ml: converged after \d+ iterations", repr(fit))
