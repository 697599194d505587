"""This process's Prometheus metrics, and whether its services answer."""

from prometheus_client import Counter, Gauge

PORTS = {"watch": 9464, "consume": 9465}

FILES = Counter("stationflow_files", "Files that reached a state", ["state"])
BACKLOG = Gauge("stationflow_backlog_files", "Files that wait to be read")
SAMPLES_SENT = Counter("stationflow_samples_sent", "Values read from files and acknowledged")
SAMPLES_WRITTEN = Counter("stationflow_samples_written", "Values that InfluxDB acknowledged")
LAG = Gauge("stationflow_consumer_lag_messages", "Messages that this consumer has yet to write")
RETRIES = Counter("stationflow_retries", "Failed attempts that are made again", ["service"])
DEAD_LETTERS = Counter("stationflow_dead_letters", "Refused batches and unreadable messages")
EXPIRED_MESSAGES = Counter("stationflow_expired_messages", "Messages that Kafka dropped unread")
SOURCE_UP = Gauge("stationflow_source_up", "Whether a source's last attempt worked", ["source"])
SOURCE_LAST_SUCCESS = Gauge(
    "stationflow_source_last_success_timestamp_seconds",
    "When all that a source had was last fetched",
    ["source"],
)
SOURCE_BYTES = Counter("stationflow_source_bytes", "Bytes of fetched files and records", ["source"])
SOURCE_ERRORS = Counter("stationflow_source_errors", "Failed attempts to fetch", ["source"])
_SERVICE_UP = Gauge("stationflow_service_up", "Whether the last attempt worked", ["service"])

_available: dict[str, bool] = {}


def set_available(service: str, available: bool) -> None:
    if _available.get(service) != available:
        _available[service] = available
        _SERVICE_UP.labels(service).set(available)


def is_ready() -> bool:
    return bool(_available) and all(_available.values())
