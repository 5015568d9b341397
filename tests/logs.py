"""Reading a log that a test has just written, and hearing what the reader says about it."""

import warnings

import sysidkit as sk


def noted(source, *arguments, **options):
    """The dataset, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = sk.read(source, *arguments, **options)
    return data, " ".join(str(item.message) for item in caught if item.category is sk.SysidWarning)


def saved(folder, lines, name="log.csv"):
    """`lines` are a whole text, or rows that are texts or lists of cells."""
    if not isinstance(lines, str):
        lines = "".join((line if isinstance(line, str) else ",".join(map(str, line))) + "\n" for line in lines)
    (folder / name).write_bytes(lines.encode())
    return folder / name


def channels(data):
    """Every channel's values by its name, with None for a missing one."""
    return {
        str(name): [None if value != value else value for value in values.tolist()]
        for symbol, role in (("u", "input"), ("y", "output"))
        for name, values in zip(data[role].values, data[symbol].values.T, strict=True)
    }
