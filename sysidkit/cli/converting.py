"""The command `convert`."""

from pathlib import Path
from typing import Any

import click

from sysidkit.cli import flags, steps
from sysidkit.errors import SysidError


@click.command()
@click.argument("files", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", type=flags.PATH, help="A .nc or .csv file. It may also be the last of two arguments.")
@flags.reading
@flags.plugin
def convert(files: tuple[Path, ...], output: Path | None, **options: Any) -> None:
    """Store FILES as one sysidkit dataset, in netCDF or CSV."""
    if output is None:
        if len(files) != 2:
            raise click.UsageError("Give the file to write with -o.")
        files, output = files[:1], files[-1]
        if output.exists():  # Two inputs with a forgotten -o look just like this.
            raise SysidError(f"{output} exists. To replace it, name it with -o.")
    data = steps.run_steps([steps.source(files, options), {"use": "save", "path": output}]).data
    assert data is not None
    click.echo(
        f"Wrote {output}: {data.sizes['time']:,} rows, {data.sizes['input']} inputs, {data.sizes['output']} outputs."
    )
