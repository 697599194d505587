"""The clients of the protocols. Each is imported when a source needs it."""

from importlib import import_module
from importlib.util import find_spec

from stationflow.core.errors import UserError
from stationflow.ingest.sources.remote.protocols.interface import Remote
from stationflow.ingest.sources.remote.settings import SourceSettings

_LIBRARIES = {"sftp": "asyncssh", "s3": "obstore", "seedlink": "seedlink_client"}
_MODULES = {"ftps": "ftp", "https": "http"}


def require_library(source: SourceSettings) -> None:
    extra = source.address.scheme
    if extra in _LIBRARIES and not find_spec(_LIBRARIES[extra]):
        raise UserError(
            f"the source {source.name} needs the extra `{extra}`: "
            f"pip install 'stationflow[{extra}]'"
        )


def open_remote(source: SourceSettings) -> Remote:
    """The client for a source of files. It has not connected yet."""
    scheme = source.address.scheme
    remote: Remote = import_module(f"{__name__}.{_MODULES.get(scheme, scheme)}").Client(source)
    return remote
