"""Flags as pipeline steps. Commands run as pipelines, so they share their checks, and a saved fit can be rerun."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import sysidkit as sk
from sysidkit.cli import flags, values
from sysidkit.errors import SysidError

if TYPE_CHECKING:
    from sysidkit.interfaces.step import Context

Table = dict[str, Any]
_READER_KEYS = ("delimiter", "decimal", "encoding", "header", "names", "missing", "sheet", "group")


def run_steps(steps: list[Table], scheduler: str | None = None) -> Context:
    from sysidkit.plugin_system.registry import Default

    steps = [step | {"use": Default(step["use"])} for step in steps]
    try:
        return sk.run({"step": steps, "scheduler": scheduler})
    except SysidError as error:  # The user wrote no steps, so their numbers would only confuse.
        raise SysidError(re.sub(r"^Step \d+ \(\w+\): (The step '\w+': )?", "", str(error))) from error


def source(files: Sequence[Path], options: Table, **more: Any) -> Table:
    """The step that reads `files` as one record. A faulty test file must show before a long search, not after."""
    where = {"use": "read", "path": files[0]} if len(files) == 1 else {"use": "join", "paths": list(files)}
    return where | flags.given(options) | {"repair_later": False} | more


def records(files: Sequence[Path], train: str | None, test: Sequence[Path], options: Table) -> list[Table]:
    """The steps that make the training record, and the test record if one is asked for."""
    if train and test:
        raise click.UsageError("--train and --test each make the record to score on. Give only one.")
    require_outputs(files[0], options)
    steps = [source(files, options)]
    if train:
        steps.append({"use": "split", "train": values.literal(train)})
    if test:
        steps.append(source(test, options, into="test"))
    return steps


def require_outputs(file: Path, options: Table) -> None:
    """Fitting every column of a log is never what was meant."""
    from sysidkit.files.sources import blaming
    from sysidkit.reading.opening import open_table

    if options["outputs"] is not None:
        return
    with blaming(file):
        table = open_table(file, options["reader"], flags.given({key: options[key] for key in _READER_KEYS}))
    if table.dataset is None and len(table.columns) > 1:
        channels = ", ".join(column.label for column in table.columns)
        raise SysidError(f"Name the channels with --outputs and --inputs. {file} has: {channels}.")


def take_fitting(options: Table) -> Table:
    """Remove the flags of `flags.fitting` from `options`, and return them as arguments of `identify` or `select`."""
    from sysidkit.plugin_system.registry import Default

    options["fixed"] = options["fixed"] or None
    settings = flags.take(options, *flags.FITTING_KEYS)
    for key, limit in flags.take(options, "max_starts", "max_iterations").items():
        settings["identifier"] = _limited(settings.get("identifier", [Default("auto")]), key, limit)
    return settings


def _limited(chain: list[Any], key: str, limit: int) -> list[Any]:
    """The chain, with the option `key` set on each identifier that has it."""
    from sysidkit.options import option_fields
    from sysidkit.plugin_system.components import resolve
    from sysidkit.reporting.advice import flag_of

    tables = [dict(spec) if isinstance(spec, dict) else {"name": spec} for spec in chain]
    takers = [table for table in tables if key in option_fields(resolve("identifier", table)[0])]
    if not takers:
        raise SysidError(f"{flag_of(key)} does not apply to {' or '.join(repr(table['name']) for table in tables)}.")
    for table in takers:
        table[key] = limit
    return tables
