"""Writes settings as TOML, for advice and for the files that stationflow makes."""

import re
from collections.abc import Mapping
from datetime import date

_ESCAPES = {'"': '\\"', "\\": "\\\\", "\t": "\\t", "\n": "\\n"}


def setting(key: str, value: object) -> str:
    """A line of TOML. It holds only printable characters."""
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _string(key)} = {_value(value)}"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(map(setting, value, value.values()))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, int | float):
        return str(value).lower().removesuffix(".0")
    return _string(str(value))


def _string(text: str) -> str:
    return f'"{"".join(map(_character, text))}"'


def _character(each: str) -> str:
    code = ord(each)
    by_code = f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
    return _ESCAPES.get(each, each if each.isprintable() else by_code)
