"""A pipeline as plain data: from a TOML file, a stored fit or a mapping, with overrides applied."""

import copy
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sysidkit.errors import SysidError, unknown_name
from sysidkit.files.decoding import decode_file
from sysidkit.files.sources import HDF5, blaming, file_head
from sysidkit.reporting.advice import QUOTED_LINE

_KEYS = ("step", "scheduler")


def load_document(source: Any) -> tuple[dict[str, Any], Path | None]:
    """The pipeline, and the file that it came from."""
    if isinstance(source, Mapping):
        document, path = dict(source), None
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        with blaming(path):
            document = _parse(path)
    else:
        raise SysidError(f"A pipeline is a path or a mapping with the key 'step', not {type(source).__name__}.")
    for key in document:
        if key not in _KEYS:
            raise SysidError(f"At the top of the pipeline: {unknown_name('key', key, _KEYS)}")
    steps = document.get("step")
    if not isinstance(steps, list | tuple) or not steps or not all(isinstance(step, Mapping) for step in steps):
        raise SysidError("The pipeline has no list of steps. Begin each step with [[step]], in double brackets.")
    return document | {"step": [dict(step) for step in steps]}, path


def _parse(path: Path) -> dict[str, Any]:
    if file_head(path).startswith(HDF5):
        from sysidkit.storage.fits import load

        if "pipeline" not in (provenance := load(path).provenance):
            raise SysidError("This fit was not made by a pipeline, so there is nothing to rerun.")
        return {"step": provenance["pipeline"].get("step")}
    text = decode_file(path, None)[0]
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SysidError(f"It is not valid TOML: {error}.{_hint(text, str(error))}") from error


def _hint(text: str, message: str) -> str:
    number = message.partition("at line ")[2].partition(",")[0]
    if not number.isdigit():
        return ""
    lines = text.split("\n")[: int(number)]
    steps, line = sum(line.strip().startswith("[[step]]") for line in lines), lines[-1].strip()
    hint = f"{QUOTED_LINE}{f', in step {steps},' if steps else ''} is: {line}"
    if "\\" in line:
        return hint + "\nIn double quotes a backslash starts an escape. Put a Windows path in single quotes."
    if any(quote in line for quote in "\u201c\u201d\u2018\u2019"):
        return hint + "\nIt has curly quotes. Use straight ones."
    return hint + ("\nIt has a non-breaking space. Use an ordinary one." if "\xa0" in lines[-1] else "")


def override(document: dict[str, Any], target: str, value: Any) -> None:
    """Set "scheduler", or a step's key such as "identify.order" or "3.order". Further dots reach into tables."""
    head, *keys = target.split(".")
    if not keys:
        if head != "scheduler":
            raise SysidError(f"Cannot set {target!r}: write STEP.KEY, where STEP is a step's name or number.")
        document[head] = value
        return
    steps = document["step"]
    numbers = [number for number, step in enumerate(steps, 1) if head in (str(number), step.get("use"))]
    if not numbers:
        raise SysidError(
            f"Cannot set {target!r}: {unknown_name('step', head, {str(step.get('use')) for step in steps})}"
        )
    if len(numbers) > 1:
        raise SysidError(f"Cannot set {target!r}: steps {numbers} all use {head!r}. Give the step's number instead.")
    table = steps[numbers[0] - 1]
    for key in keys[:-1]:
        inner = table.get(key) or {}
        inner = {"name": inner} if isinstance(inner, str) else copy.copy(inner)
        if not isinstance(inner, dict):
            raise SysidError(f"Cannot set {target!r}: {key!r} is not a table. Set it whole.")
        table[key] = table = inner
    table[keys[-1]] = value
