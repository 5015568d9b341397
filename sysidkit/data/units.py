"""Converts between units where there can be no doubt: SI prefixes, and ratios of such units.

A general library guesses too much for a log's header: "C" is a coulomb to it, rpm to Hz may or may not take 2 pi, and
whether degrees Celsius to kelvin takes an offset depends on what the channel measures.
"""

_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
_BASES = ["A", "Ah", "F", "g", "H", "Hz", "J", "K", "L", "m", "mol", "N", "Nm", "Ohm", "Pa", "rad", "s", "V", "VA", "W"]
# Each symbol's base unit, and its size in that.
_PLAIN = {base: (base, 1.0) for base in _BASES} | {
    "bar": ("Pa", 1e5),
    "l": ("L", 1.0),
    "Wh": ("J", 3600.0),
    "Ω": ("Ohm", 1.0),
}
_PREFIXED = {
    prefix + symbol: (base, factor * size)
    for prefix, factor in _PREFIXES.items()
    for symbol, (base, size) in _PLAIN.items()
}
_SYMBOLS = _PREFIXED | _PLAIN | {"min": ("s", 60.0), "h": ("s", 3600.0), "m3": ("L", 1e3), "m³": ("L", 1e3)}
_SPELLINGS = {
    "°C": ["degc", "deg c", "deg_c", "celsius", "℃", "ºc", "° c"],
    "A": ["amp", "amps", "ampere"],
    "Ohm": ["ohm", "ohms"],
    "s": ["sec", "second", "seconds"],
    "V": ["volt", "volts"],
    "W": ["watt", "watts"],
    "%": ["percent"],
}
_SYMBOL_OF = {spelling: symbol for symbol, spellings in _SPELLINGS.items() for spelling in spellings}


def conversion(source: str, target: str) -> float | None:
    """The factor that takes a value from one unit to the other, or None if it is not known. A blank unit suits any."""
    if not source.strip() or not target.strip():
        return 1.0
    sources = source.split("/")
    targets = target.split("/")
    if len(sources) != len(targets):
        return None
    total = 1.0
    for position, pair in enumerate(zip(sources, targets, strict=True)):
        factor = _between_symbols(*map(_symbol, pair))
        if factor is None:
            return None
        total = total * factor if position == 0 else total / factor
    return total


def _symbol(text: str) -> str:
    return _SYMBOL_OF.get(text.strip().casefold(), text.strip())


def _between_symbols(source: str, target: str) -> float | None:
    if source in _SYMBOLS and target in _SYMBOLS:
        source_base, source_size = _SYMBOLS[source]
        target_base, target_size = _SYMBOLS[target]
        return source_size / target_size if source_base == target_base else None
    # Case is only spelling, as in RPM and rpm, unless it may tell milli from mega.
    may_differ = source[:1] + target[:1] in ("mM", "Mm")
    return 1.0 if source.casefold() == target.casefold() and not may_differ else None
