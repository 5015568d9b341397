"""Runs the manual. A block that starts with a comment naming a file is written to that file."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pytest

import sysidkit as sk
from sysidkit.plugin_system import registry
from systems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


def install(folder, monkeypatch):
    """What pip would do for a plugin, without the network."""
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    (info := folder / f"{project['name'].replace('-', '_')}-0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 0\n")
    points = "".join(f"{name} = {module}\n" for name, module in project["entry-points"]["sysidkit"].items())
    (info / "entry_points.txt").write_text(f"[sysidkit]\n{points}")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(registry, "_current", None)


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem)
def test_the_code_runs(page, cli, tmp_path, monkeypatch, own_registry):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples", ignore=shutil.ignore_patterns("output"))
    monkeypatch.setitem(sys.modules, "manual", types.ModuleType("manual"))  # So that its classes pickle.
    namespace = vars(sys.modules["manual"])
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", code):
            Path(named[1]).parent.mkdir(exist_ok=True)
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for command in re.split(r"\n| && ", code.strip()):
                program, *arguments = shlex.split(command)
                if Path(program).name == "sysidkit":
                    status, _, err = cli(*arguments)
                    assert status == 0, err
                elif program == "pip":
                    install(tmp_path / arguments[-1], monkeypatch)
                elif program == "pytest":
                    assert subprocess.run([sys.executable, "-m", "pytest", "-q", *arguments]).returncode == 0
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
