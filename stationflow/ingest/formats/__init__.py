"""The file formats: each module here with a `FORMAT`, and each installed plug-in."""

import logging
import pkgutil
import re
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

from stationflow.ingest.formats.common.interface import Format, Source

ENTRY_POINT_GROUP = "stationflow.formats"
NO_FORMAT = "no known format"

log = logging.getLogger(__name__)


@cache
def known_formats() -> dict[str, Format]:
    """Every format by name."""
    formats = {found.name: found for found in _built_in()}
    for point in entry_points(group=ENTRY_POINT_GROUP):
        try:
            formats |= _checked_plug_in(point.load(), formats)
        except Exception as error:  # Other people's code must not stop the other formats.
            log.error("format plug-in %s (%s) is left out: %r", point.name, point.value, error)
    return formats


def detect(source: Source) -> Format | None:
    """The format that recognises the file, else one that claims its name, else a fallback."""
    formats = known_formats().values()
    candidates = (
        (each for each in formats if not each.fallback and _recognises(each, source)),
        (each for each in formats if name_matches(each.names, source.name)),
        (each for each in formats if each.fallback and _recognises(each, source)),
    )
    return next((each for group in candidates for each in group), None)


def unknown_format() -> str:
    """Why a file is skipped. The words change with the formats, and it is then tried again."""
    return f"{NO_FORMAT} ({', '.join(known_formats())})"


def is_sidecar(name: str) -> bool:
    name, patterns = _unpacked(name), (each.sidecars for each in known_formats().values())
    return any(name_matches(each, name) for each in patterns if each)


def companion_users(label: Path) -> list[Path]:
    """The files beside `label` that some format reads together with it."""
    finders = [each for each in known_formats().values() if each.companion]
    wanted = _unpacked(label.name)
    if not any(name_matches(each.sidecars, wanted) for each in finders):
        return []
    return [
        path
        for path in label.parent.iterdir()
        for each in finders
        if each.companion and each.companion(_unpacked(path.name)).lower() == wanted
        if path != label
    ]


def _unpacked(name: str) -> str:
    return name.lower().removesuffix(".gz")


def name_matches(pattern: str | None, name: str) -> bool:
    return pattern is not None and _compiled(pattern).fullmatch(name) is not None


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


def _built_in() -> Iterator[Format]:
    for module in pkgutil.iter_modules(__path__):
        if found := getattr(import_module(f"{__name__}.{module.name}"), "FORMAT", None):
            yield found


def _checked_plug_in(found: object, formats: dict[str, Format]) -> dict[str, Format]:
    if not isinstance(found, Format):
        raise TypeError("the entry point is not a stationflow.Format")
    if found.name in formats:
        raise ValueError(f"there is a format called {found.name} already")
    for pattern in (found.names, found.sidecars):
        re.compile(pattern or "")
    return {found.name: found}


def _recognises(candidate: Format, source: Source) -> bool:
    try:
        return candidate.recognises(source)
    except Exception as error:
        log.error("%s: the detector of format %s broke: %r", source.path, candidate.name, error)
        return False
