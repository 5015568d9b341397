"""Runs a page of the manual. A block that starts with a comment naming a file is written to that file."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import types
from pathlib import Path

from sysidkit.plugin_system import registry


def pages_of(root):
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def blocks_of(page):
    """The language and the code of each block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def install(folder, monkeypatch):
    """What pip would do for a plugin, without the network."""
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    (info := folder / f"{project['name'].replace('-', '_')}-0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 0\n")
    points = "".join(f"{name} = {module}\n" for name, module in project["entry-points"]["sysidkit"].items())
    (info / "entry_points.txt").write_text(f"[sysidkit]\n{points}")
    monkeypatch.syspath_prepend(folder)
    for module in project["entry-points"]["sysidkit"].values():
        sys.modules.pop(module, None)  # Another version of the manual may have installed one of that name.
    monkeypatch.setattr(registry, "_current", None)


def run_page(page, root, cli, monkeypatch):
    """Run the page's blocks in the current folder, beside a copy of the examples under `root`."""
    shutil.copytree(root / "docs/examples", "docs/examples", ignore=shutil.ignore_patterns("output"))
    monkeypatch.setitem(sys.modules, "manual", types.ModuleType("manual"))  # So that its classes pickle.
    namespace = vars(sys.modules["manual"])
    for language, code in blocks_of(page):
        if named := re.match(r"# (\S+\.(?:py|toml))\n", code):
            Path(named[1]).parent.mkdir(exist_ok=True)
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "c":
            if shutil.which("gcc"):
                compiler = ["gcc", "-std=c99", "-Wall", "-Werror", "-xc", "-c", "-"]
                subprocess.run(compiler, input=code.encode(), check=True)
        else:
            for command in re.split(r"\n| && ", code.strip()):
                _run_command(command, cli, monkeypatch)


def _run_command(command, cli, monkeypatch):
    program, *arguments = shlex.split(command)
    if Path(program).name == "sysidkit":
        status, _, err = cli(*arguments)
        assert status == 0, err
    elif program == "pip":
        install(Path(arguments[-1]).resolve(), monkeypatch)
    elif program == "pytest":
        assert subprocess.run([sys.executable, "-m", "pytest", "-q", *arguments]).returncode == 0
