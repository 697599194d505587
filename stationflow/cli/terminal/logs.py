"""Log lines on standard error, plain or JSON."""

import json
import logging
import sys
import time

from stationflow.core.names import printable


class _Handler(logging.Handler):
    def __init__(self, style: str) -> None:
        super().__init__()
        self._style = style

    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        level, message = record.levelname.lower(), record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self._style == "json":
            entry = {"time": stamp, "level": level, "logger": record.name, "message": message}
            line = json.dumps(entry | ({"trace": trace} if trace else {}))
        else:
            line = f"{stamp} {level:<7} {printable(message)}\n{trace}".rstrip()
        try:
            # The stream is looked up each time, since a progress bar replaces it.
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # A full disk under the log must not stop the samples.


def start_logging(style: str, level: str) -> None:
    logging.basicConfig(handlers=[_Handler(style)], level=logging.ERROR, force=True)
    logging.getLogger("stationflow").setLevel(level.upper())
    # These libraries log every failed attempt, which we report once. At debug level they show
    # credentials.
    for library in ("kafka", "urllib3", "influxdb_client"):
        logging.getLogger(library).setLevel(
            logging.WARNING if level == "debug" else logging.CRITICAL + 1
        )
