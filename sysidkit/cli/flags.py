"""Flags that several commands share, and the parsing of their values."""

import json
import math
import re
import tomllib
from collections.abc import Callable
from typing import Any

import click


def names(_: Any, __: Any, values: tuple[str, ...]) -> list[str] | None:
    """ "a,b", or the flag given twice. A comma inside brackets belongs to the name."""
    found = [name.strip() for value in values for name in re.split(r",(?![^\[(]*[\])])", value) if name.strip()]
    return found if values else None


def literal(text: str) -> Any:
    """A TOML value, or else the text as it stands."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def assignments(_: Any, __: Any, values: tuple[str, ...]) -> dict[str, Any]:
    for value in values:
        if "=" not in value:
            raise click.BadParameter(f"{value!r} is not KEY=VALUE.")
    return {key.strip(): literal(text.strip()) for key, _, text in (value.partition("=") for value in values)}


def _time(context: Any, parameter: Any, values: tuple[str, ...]) -> Any:
    return False if values == ("false",) else names(context, parameter, values)


def _missing(_: Any, __: Any, values: tuple[str, ...]) -> list[Any] | None:
    return [number if type(number := literal(value)) in (int, float) else value for value in values] or None


def _all(*flags: Any) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def echo_json(data: Any) -> None:
    """JSON has no NaN or infinity, so those become null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(finite(data), indent=2))


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run parallel work on this Dask scheduler.")
opening = _all(
    click.option(
        "--time", multiple=True, callback=_time, metavar="NAME", help="The time column, or 'false' to ignore it."
    ),
    click.option("--time-unit", metavar="UNIT", help="The time column's unit, if it states none: ms, s, min, h, ..."),
    click.option("--dayfirst", type=bool, metavar="true|false", help="Whether 01/02/2024 is in February."),
    click.option(
        "--reader", metavar="NAME", callback=lambda _, __, value: value and literal(value), help="Force a reader."
    ),
    click.option("--delimiter", metavar="CHAR", help="The separator in a text file, or 'tab'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The encoding of a text file."),
    click.option("--header", type=int, metavar="LINE", help="The line of the column names; 0 for none."),
    click.option("--names", multiple=True, callback=names, metavar="A,B", help="Names for all the columns."),
    click.option(
        "--missing", multiple=True, callback=_missing, metavar="VALUE", help="A further mark for a missing value."
    ),
    click.option(
        "--sheet",
        callback=lambda _, __, value: int(value) if value and value.isdigit() else value,
        help="A sheet's name or number.",
    ),
    click.option("--group", metavar="PATH", help="A group in a netCDF file."),
)
reading = _all(
    click.option("--inputs", multiple=True, callback=names, metavar="A,B", help="The input channels."),
    click.option("--outputs", multiple=True, callback=names, metavar="A,B", help="The output channels."),
    click.option("--dt", type=float, help="The sample time, if the file has none."),
    click.option("--resample", type=float, metavar="DT", help="Average into bins of this length."),
    click.option("--fill", type=click.Choice(["linear", "hold"]), help="Fill gaps in the inputs."),
    opening,
)
fitting = _all(
    click.option(
        "--model",
        metavar="NAME",
        callback=lambda _, __, value: value and literal(value),
        help="The family.  [default: bilinear_observation]",
    ),
    click.option(
        "--identifier",
        multiple=True,
        metavar="A,B",
        help="A method, a chain, or a TOML table with options.  [default: auto]",
    ),
    click.option(
        "--estimator",
        metavar="NAME",
        callback=lambda _, __, value: value and literal(value),
        help="The state estimator.  [default: kalman]",
    ),
    click.option(
        "--focus", type=click.Choice(["prediction", "simulation"]), help="What to fit.  [default: prediction]"
    ),
    click.option(
        "--fixed", multiple=True, callback=assignments, metavar="NAME=VALUE", help="Hold a parameter, as in D=0."
    ),
    click.option("--offsets/--no-offsets", default=None, help="Fit the two offsets.  [default: offsets]"),
    click.option("--stable", is_flag=True, default=None, help="Keep the poles inside the unit circle."),
    click.option("--ridge", type=float, help="The weight of a prior on the bilinear terms."),
    click.option("--seed", type=int, help="The seed of the random starts.  [default: 0]"),
)


def take_fitting(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags of `fitting` from `options`, and return those that were given as arguments of `identify`."""
    taken = {key: options.pop(key) for key in ("model", "estimator", "focus", "offsets", "stable", "ridge", "seed")}
    chain: list[Any] = []
    for text in options.pop("identifier"):
        value = literal(text)
        chain += (
            value.replace(" ", "").split(",")
            if isinstance(value, str)
            else value
            if isinstance(value, list)
            else [value]
        )
    return given(taken | {"identifier": chain or None, "fixed": options.pop("fixed") or None})
