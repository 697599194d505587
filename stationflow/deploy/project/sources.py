"""The sources as a watcher elsewhere needs them: one variable, and copies of their secrets."""

import json
import os
from collections.abc import Iterator, Sequence

from stationflow.ingest.sources.remote.settings import SourceSettings

VARIABLE = "STATIONFLOW_SOURCES"


def carried(sources: Sequence[SourceSettings], folder: str) -> tuple[str, dict[str, bytes]]:
    """The variable's value, and by name the files that it expects in `folder`.

    The sources go into no settings file, since a URL's query may be a secret.
    """
    tables, files = [], {}
    for source in sources:
        table = source.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        table = {key: value for key, value in table.items() if not key.endswith("_file")}
        for kind, content in _secrets(source):
            files[f"{source.name}.{kind}"] = content
            table[f"{kind}_file"] = f"{folder}/{source.name}.{kind}"
        tables.append(table | ({"user": user} if (user := source.login()[0]) else {}))
    return json.dumps(tables), files


def shortcomings(sources: Sequence[SourceSettings]) -> Iterator[str]:
    """What an SFTP source takes from this user's account, and would lack elsewhere."""
    for source in (each for each in sources if each.address.scheme == "sftp"):
        user, password = source.login()
        if not (user and (password or source.key_file)):
            yield f"The source {source.name} needs a user, and a key_file or a password."
        if not os.path.exists(source.known_hosts):
            yield f"The source {source.name} has no host key: run `check`, then `init` again."


def _secrets(source: SourceSettings) -> Iterator[tuple[str, bytes]]:
    if password := source.login()[1]:
        yield "password", password.encode()
    has_hosts = source.address.scheme == "sftp" and os.path.exists(source.known_hosts)
    hosts = source.known_hosts if has_hosts else None
    for kind, path in {"key": source.key_file, "known_hosts": hosts, "ca": source.ca_file}.items():
        if path:
            yield kind, path.read_bytes()
