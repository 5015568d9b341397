"""The commands that make something. Most build a pipeline, so they share its checks and can be rerun."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import sysidkit as sk
from sysidkit.cli import flags
from sysidkit.errors import SysidError

if TYPE_CHECKING:
    from sysidkit.interfaces.step import Context

INTERRUPTED = 130
_PATH = click.Path(path_type=Path, readable=False)


def _run_steps(steps: list[dict[str, Any]], scheduler: str | None = None) -> Context:
    try:
        return sk.run({"step": steps, "scheduler": scheduler})
    except SysidError as error:  # The user wrote no steps, so their numbers would only confuse.
        raise SysidError(re.sub(r"^Step \d+ \(\w+\): (The step '\w+': )?", "", str(error))) from error


def _source(files: tuple[Path, ...], options: dict[str, Any]) -> dict[str, Any]:
    where = {"use": "read", "path": files[0]} if len(files) == 1 else {"use": "join", "paths": list(files)}
    return where | flags.given(options)


def _require_outputs(files: tuple[Path, ...], options: dict[str, Any]) -> None:
    """Fitting every column of a log is never what was meant."""
    from sysidkit.files.sources import blaming
    from sysidkit.reading.opening import open_table

    if options["outputs"] is None:
        keys = ("delimiter", "decimal", "encoding", "header", "names", "missing", "sheet", "group")
        with blaming(files[0]):
            table = open_table(files[0], options["reader"], flags.given({key: options[key] for key in keys}))
        if table.dataset is None and len(table.columns) > 1:
            channels = ", ".join(column.label for column in table.columns)
            raise SysidError(f"Name the channels with --outputs and --inputs. {files[0]} has: {channels}.")


def _print_result(context: Context, as_json: bool) -> int:
    from sysidkit.reporting import summary

    written = [step["path"] for step in context.pipeline["step"] if step["use"] in ("save", "report", "study")]
    if as_json:
        flags.echo_json(summary.as_data(context.fit) if context.fit else {})
    else:
        if context.fit is not None and context.fit.candidates is not None:
            click.echo(summary.aligned(summary.candidate_rows(context.fit.candidates)) + "\n")
        if context.fit is not None:
            click.echo(summary.as_text(context.fit, with_warnings=False))
        for path in () if context.interrupted else written:
            click.echo(f"Wrote {Path(path).relative_to(Path.cwd()) if Path(path).is_relative_to(Path.cwd()) else path}")
    return INTERRUPTED if context.interrupted else 0


@click.command()
@click.argument("pipeline", type=_PATH)
@click.option("--check", is_flag=True, help="Check the pipeline, and run nothing.")
@click.option(
    "--set",
    "overrides",
    multiple=True,
    callback=flags.assignments,
    metavar="STEP.KEY=VALUE",
    help="Override a value, as in identify.order=3.",
)
@flags.scheduler
@flags.as_json
def run(pipeline: Path, check: bool, overrides: dict[str, Any], scheduler: str | None, as_json: bool) -> int:
    """Run a TOML pipeline, or the one that a saved fit holds."""
    context = sk.run(pipeline, overrides=overrides | flags.given({"scheduler": scheduler}), check=check)
    if not check:
        return _print_result(context, as_json)
    if as_json:
        flags.echo_json(context.pipeline)
    else:
        click.echo(f"{pipeline} is in order: {', '.join(step['use'] for step in context.pipeline['step'])}.")
    return 0


@click.command()
@click.argument("files", nargs=-1, required=True, type=_PATH)
@click.option(
    "--order", metavar="N|auto", help="The number of states, or 'auto' to select order, model and focus.  [default: 2]"
)
@click.option("-o", "--output", type=_PATH, help="Save the fit here, as netCDF.")
@click.option("--report", type=_PATH, help="Write an HTML report here.")
@click.option("--train", metavar="SHARE|ROWS", help="Fit on this first part, and validate on the rest.")
@flags.fitting
@flags.reading
@flags.scheduler
@flags.as_json
def fit(
    files: tuple[Path, ...],
    order: str | None,
    output: Path | None,
    report: Path | None,
    train: str | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Fit a model to FILES, which are separate experiments on one system."""
    settings = flags.take_fitting(options)
    if order == "auto":
        lists = {
            plural: [settings.pop(key)]
            for key, plural in (("model", "models"), ("focus", "focuses"))
            if key in settings
        }
        search = {"use": "select", **settings, **lists}
    elif order is None or order.isdecimal():
        search = {"use": "identify", **settings, **flags.given({"order": order and int(order)})}
    else:
        raise click.BadParameter(f"{order!r} is neither a whole number nor 'auto'.", param_hint="--order")
    _require_outputs(files, options)
    steps = [_source(files, options), *([{"use": "split", "train": flags.literal(train)}] if train else []), search]
    steps.append({"use": "validate"})
    steps += [{"use": use, "path": path} for use, path in (("save", output), ("report", report)) if path]
    return _print_result(_run_steps(steps, scheduler), as_json)


@click.command()
@click.argument("files", nargs=-1, required=True, type=_PATH)
@click.option("--order", type=int, help="The number of states.  [default: 2]")
@click.option("-o", "--output", type=_PATH, required=True, help="The folder for the fits: NAME.fit.nc for each file.")
@flags.fitting
@flags.reading
@flags.scheduler
def batch(files: tuple[Path, ...], order: int | None, output: Path, scheduler: str | None, **options: Any) -> int:
    """Fit a model to each of FILES. A file that fails is reported, and the rest are kept."""
    import warnings

    from sysidkit.parallel import dask_executor
    from sysidkit.reporting.summary import aligned

    settings, plan = flags.take_fitting(options) | {"order": order}, sk.Plan()
    targets = [output / f"{file.stem}.fit.nc" for file in files]
    for file in files:
        with contextlib.suppress(SysidError):  # Reported below, with the other failures.
            plan.reads(file)
    for target in targets:
        plan.writes(target)
    records, results = {}, {}
    for index, file in enumerate(files):
        try:
            _require_outputs((file,), options)
            records[index] = sk.read(file, **flags.given(options))
        except SysidError as error:
            results[index] = error
    with dask_executor(scheduler) as executor, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Record \d+ failed")  # Reported below, by the file's name.
        outcomes: dict[int, Any] = results | dict(
            zip(records, sk.identify_batch(records.values(), executor=executor, **settings), strict=True)
        )
    rows = []
    for index, (file, target) in enumerate(zip(files, targets, strict=True)):
        if isinstance(result := outcomes[index], SysidError):
            click.echo(f"Error: {file}: {result}", err=True)
            continue
        result.save(target)
        rows.append([str(target), f"{result.log_likelihood:.2f}", result.stop_reason])
        for note in result.warnings:
            click.echo(f"Warning: {file}: {note}", err=True)
    click.echo(aligned([["Fit", "Log-likelihood", "Stop"], *rows]))
    return INTERRUPTED if any(row[-1] == "interrupted" for row in rows) else 0 if len(rows) == len(files) else 2


@click.command()
@click.argument("fit_file", metavar="FIT", type=_PATH)
@click.argument("file", type=_PATH)
@click.option("--horizon", type=int, default=1, show_default=True, help="Steps ahead.")
@click.option("-o", "--output", type=_PATH, help="A .nc or .csv file. By default, CSV is printed.")
@flags.reading
def predict(fit_file: Path, file: Path, horizon: int, output: Path | None, **options: Any) -> None:
    """Predict the outputs in FILE, and forecast those that are missing. Channels default to those of FIT."""
    from sysidkit.storage.datasets import as_csv

    stored = sk.load(fit_file)
    for role in ("inputs", "outputs"):
        options[role] = options[role] or list(getattr(stored, role)) or None
    steps = [{"use": "load", "path": fit_file}, _source((file,), options), {"use": "predict", "horizon": horizon}]
    context = _run_steps(steps + ([{"use": "save", "path": output, "what": "prediction"}] if output else []))
    if output is None:
        click.echo(as_csv(context.results["prediction"]), nl=False)


@click.command()
@click.argument("files", nargs=-1, required=True, type=_PATH)
@click.option("-o", "--output", type=_PATH, help="A .nc or .csv file. It may also be the last of two arguments.")
@flags.reading
def convert(files: tuple[Path, ...], output: Path | None, **options: Any) -> None:
    """Store FILES as one sysidkit dataset, in netCDF or CSV."""
    if output is None:
        if len(files) != 2:
            raise click.UsageError("Give the file to write with -o.")
        files, output = files[:1], files[-1]
        if output.exists():  # Two inputs with a forgotten -o look just like this.
            raise SysidError(f"{output} exists. To replace it, name it with -o.")
    data = _run_steps([_source(files, options), {"use": "save", "path": output}]).data
    assert data is not None
    click.echo(
        f"Wrote {output}: {data.sizes['time']:,} rows, {data.sizes['input']} inputs, {data.sizes['output']} outputs."
    )
