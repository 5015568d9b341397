"""Runs the manual and the docstrings' examples."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import sysidkit as sk
from pages import blocks_of, pages_of, run_page
from systems import ROOT

PAGES = pages_of(ROOT)
pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.stem)
def test_the_code_runs(page, cli, tmp_path, monkeypatch, own_registry):
    run_page(page, ROOT, cli, monkeypatch)
    if page.stem == "README":
        assert (tmp_path / "docs/examples/output/report.html").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name_with_its_arguments():
    rows = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` \|", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    assert sorted(rows) == sorted(sk.__all__)
    for name, arguments in rows.items():
        if arguments:
            assert re.findall(r"\w+", arguments) == list(inspect.signature(getattr(sk, name)).parameters), name


def examples_of(name):
    found = doctest.DocTestFinder().find(getattr(sk, name), name, globs={name: getattr(sk, name)})
    return [test for test in found if test.examples]


@pytest.mark.parametrize("name", [name for name in sk.__all__ if name != "Array" and examples_of(name)])
def test_docstring_examples(name, tmp_path, monkeypatch, own_registry):
    monkeypatch.chdir(tmp_path)
    for example in examples_of(name):
        assert not doctest.DocTestRunner().run(example).failed


def test_each_public_name_can_be_the_first_one_used():
    script = """
import sys, sysidkit
for name in sysidkit.__all__:
    for module in [module for module in sys.modules if module.startswith("sysidkit")]:
        del sys.modules[module]
    getattr(__import__("sysidkit"), name)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
