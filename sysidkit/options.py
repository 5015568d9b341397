"""Checks a component's options against its attrs fields. Nothing is coerced: "5" is not 5, and 1 is not true."""

import numbers
import os
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Union

import attrs
import numpy as np

from sysidkit.errors import SysidError, unknown_name

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    type(None): "left out",
}


class _Mismatch(Exception):
    pass


def option_fields(component: type) -> dict[str, "attrs.Attribute[Any]"]:
    fields = attrs.fields(component) if attrs.has(component) else ()
    return {field.alias: field for field in fields if field.init}


def check_names(component: type, options: Mapping[str, Any], label: str) -> None:
    fields = option_fields(component)
    for key in options:
        if key not in fields:
            raise SysidError(f"{label}: {unknown_name('option', key, fields)}")


def build(component: type, options: Mapping[str, Any], label: str, folder: Path | None = None) -> Any:
    """Make a component from its options. Options annotated as `Path` are taken relative to `folder`."""
    check_names(component, options, label)
    fields = option_fields(component)
    missing = [key for key, field in fields.items() if field.default is attrs.NOTHING and key not in options]
    if missing:
        raise SysidError(f"{label} needs a value for {', '.join(map(repr, missing))}.")
    hints = _hints(component)
    try:
        values = {
            key: value
            if fields[key].converter or fields[key].metadata
            else checked(key, value, hints.get(fields[key].name, Any), folder)
            for key, value in options.items()
        }
        return component(**values)
    except (SysidError, ValueError) as error:
        # attrs' validators add the field and the value as further arguments.
        raise SysidError(f"{label}: {error.args[0] if error.args else error}") from error


def _hints(component: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(component)
    except NameError:  # An annotation names something that is imported only for type checkers.
        return {field.name: field.type for field in option_fields(component).values()}


def checked(key: str, value: Any, hint: Any, folder: Path | None = None) -> Any:
    """Return `value` as the type `hint`, or raise an error that names `key`."""
    try:
        return _conform(value, hint, folder)
    except _Mismatch:
        if typing.get_origin(hint) is Literal and isinstance(value, str):
            raise SysidError(unknown_name(key, value, map(str, typing.get_args(hint)))) from None
        raise SysidError(f"{key!r} must be {_describe(hint)}, not {value!r}.") from None


def _conform(value: Any, hint: Any, folder: Path | None) -> Any:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    is_bool = isinstance(value, bool | np.bool_)
    if origin in (Union, types.UnionType):
        for member in arguments:
            try:
                return _conform(value, member, folder)
            except _Mismatch:
                continue
    elif origin is Literal:
        if any(type(value) is type(choice) and value == choice for choice in arguments):
            return value
    elif origin is bool:
        if is_bool:
            return bool(value)
    elif origin is int:
        if isinstance(value, numbers.Integral) and not is_bool:
            return int(value)
    elif origin is float:
        if isinstance(value, numbers.Real) and not is_bool and value == value:
            return float(value)
    elif origin is Path:
        if isinstance(value, str | os.PathLike):
            is_written = isinstance(value, str) and folder is not None  # As in a pipeline file, and not by a program.
            return _resolve(value, folder) if is_written else (folder or Path()) / value  # type: ignore[arg-type]
    elif origin in (list, tuple, Sequence):
        if isinstance(value, list | tuple | range | np.ndarray):
            return _conform_items(value, origin, arguments, folder)
    elif origin in (dict, Mapping):
        if isinstance(value, Mapping):
            return {key: _conform(item, arguments[1] if arguments else Any, folder) for key, item in value.items()}
    elif origin is Any or not isinstance(origin, type) or isinstance(value, origin):
        return value
    raise _Mismatch


def _conform_items(value: Any, origin: Any, arguments: tuple[Any, ...], folder: Path | None) -> Any:
    fixed_length = origin is tuple and bool(arguments) and Ellipsis not in arguments
    hints = arguments if fixed_length else (arguments[:1] or (Any,)) * len(value)
    if len(hints) != len(value):
        raise _Mismatch
    items = [_conform(item, hint, folder) for item, hint in zip(value, hints, strict=True)]
    return items if origin is list else tuple(items)


def _resolve(text: str, folder: Path) -> Path:
    """Take a pipeline's path relative to its folder. A backslash separates folders on every system."""
    if any(ord(character) < 32 for character in text):
        raise SysidError(
            f"The path {text!r} holds a control character: in double quotes a backslash starts an escape. "
            "Put the path in single quotes, or use forward slashes."
        )
    if os.name != "nt" and text[1:3] in (":\\", ":/"):
        raise SysidError(f"The path '{text}' is on a Windows drive. Give it relative to the pipeline file.")
    return folder / Path(text.replace("\\", "/")).expanduser()


def _describe(hint: Any) -> str:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (Union, types.UnionType):
        hidden = (type(None), int) if float in arguments else (type(None),)
        return " or ".join(_describe(member) for member in arguments if member not in hidden)
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin in (list, tuple, Sequence):
        return f"a list (each item {_describe(arguments[0])})" if arguments and arguments[0] is not Any else "a list"
    if origin in (dict, Mapping):
        return "a table"
    return _WORDS.get(origin, getattr(origin, "__name__", str(origin)))
