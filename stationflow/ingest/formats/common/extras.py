"""Names the extra to install when a format's library is missing."""

from importlib.util import find_spec

from stationflow.ingest.formats.common.interface import FormatError


def require_extra(title: str, extra: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        cause = f"{title} needs the extra `{extra}`: pip install 'stationflow[{extra}]'"
        raise FormatError(cause, offset=0)
