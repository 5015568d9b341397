"""The command line. Commands import what they need when they run, so `--help` is instant."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from sysidkit.cli import inspecting, working
from sysidkit.errors import SysidError, SysidWarning


@click.group(
    commands=[
        working.run,
        working.fit,
        working.batch,
        working.predict,
        working.convert,
        inspecting.show,
        inspecting.plugins,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="sysidkit")
def cli() -> None:
    """Identify state-space models, with linear or bilinear observations, from logged data."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 after a user's error and 130 after Ctrl-C."""
    if arguments is None:
        # The process is ours. Searching the libraries' objects for cycles, as they load and at exit, would take a fifth
        # of a short command's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        original = warnings.showwarning

        def show(message: Any, category: Any, *details: Any, **more: Any) -> None:
            if issubclass(category, SysidWarning):
                click.echo(f"Warning: {message}", err=True)
            else:
                original(message, category, *details, **more)

        warnings.showwarning = show
        warnings.simplefilter("default", SysidWarning)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")  # A channel's name may not fit the terminal's code page.
        try:
            return cli.main(arguments, "sysidkit", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
        except SysidError as error:
            click.echo(f"Error: {error}", err=True)
        except MemoryError as error:
            click.echo(f"Error: Out of memory. {error}", err=True)
        except click.Abort:
            click.echo("Interrupted.", err=True)
            return working.INTERRUPTED
        return 2
