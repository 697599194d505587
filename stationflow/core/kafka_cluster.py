"""The connection to Kafka: client options, topic creation, and error messages."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer, errors

from stationflow.core.errors import ServiceError
from stationflow.core.kafka_settings import KafkaSettings
from stationflow.core.settings_base import secret

TIMEOUT_MS = 15_000
MAX_REQUEST_BYTES = 16 << 20


class KafkaClusterError(ServiceError):
    """A service error that comes from Kafka."""


class _LastCause(logging.Handler):
    """kafka-python only logs why it cannot connect, and then raises a bare time-out."""

    cause: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        for cause in record.args or ():
            # A broker that refuses a login often hangs up before its reason has been read.
            telling = isinstance(cause, Exception) and not isinstance(
                cause, errors.KafkaTimeoutError
            )
            if telling and not _is_refusal(self.cause):
                self.cause = cause


def _is_refusal(error: object) -> bool:
    """A failed login may come wrapped in a connection error."""
    return isinstance(error, errors.AuthorizationError) or "SaslAuthentication" in str(error)


@cache
def _connection_failures() -> _LastCause:
    logger, handler = logging.getLogger("kafka.net.manager"), _LastCause()
    logger.setLevel(logging.WARNING)
    logger.addHandler(handler)
    logger.propagate = False
    return handler


class KafkaCluster:
    """The admin client and producer of one cluster, made on first use and after a failure."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.dead_letter_topic = f"{settings.topic_prefix}.dead-letters"
        self.topic_pattern = rf"^{re.escape(settings.topic_prefix)}\.\w+$"
        self.batch_bytes = MAX_REQUEST_BYTES
        """Small messages are sent together, and a topic's size limit applies to their sum."""
        self._failures = _connection_failures()
        self._topics: set[str] = set()

    def topic(self, measurement: str) -> str:
        return f"{self.settings.topic_prefix}.{measurement}"

    def client_options(self) -> dict[str, Any]:
        settings = self.settings
        options = {
            "bootstrap_servers": [each.strip() for each in (settings.servers or "").split(",")],
            "client_id": "stationflow",
            "security_protocol": settings.security,
            "ssl_cafile": settings.ca_file and str(settings.ca_file),
            "ssl_certfile": settings.cert_file and str(settings.cert_file),
            "ssl_keyfile": settings.cert_file and str(settings.cert_file),
            "bootstrap_timeout_ms": 3000,
            "request_timeout_ms": TIMEOUT_MS,
            "reconnect_backoff_max_ms": 1000,
        }
        if settings.security.startswith("SASL"):
            options["sasl_mechanism"] = settings.sasl_mechanism
            options["sasl_plain_username"] = settings.username
            options["sasl_plain_password"] = secret(settings.password, settings.password_file)
        return options

    @cached_property
    def admin(self) -> Any:
        return KafkaAdminClient(**self.client_options())

    @cached_property
    def producer(self) -> Any:
        return KafkaProducer(
            **self.client_options(),
            acks="all",
            enable_idempotence=True,
            compression_type="lz4",
            # Every round ends with a flush, so lingering only lets its messages share requests.
            linger_ms=1000,
            batch_size=min(self.batch_bytes, 64 << 10),
            max_request_size=MAX_REQUEST_BYTES,
            delivery_timeout_ms=TIMEOUT_MS + 5000,
            max_block_ms=TIMEOUT_MS,
            allow_auto_create_topics=False,
            metrics_enabled=False,
        )

    def ensure_topic(self, topic: str, configs: Mapping[str, str] | None = None) -> None:
        if topic in self._topics:
            return
        if topic not in self.admin.list_topics():
            layout = {
                "num_partitions": self.settings.partitions,
                "replication_factor": self.settings.replication or -1,
                "configs": configs or {},
            }
            with suppress(errors.TopicAlreadyExistsError):
                self.admin.create_topics({topic: layout}, wait_for_metadata=True)
        self._topics.add(topic)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turns a failure into `ServiceError`, after dropping whatever is still unsent, since
        that could otherwise arrive behind a later correction."""
        try:
            yield
        except (errors.KafkaError, OSError) as error:
            self.close()
            raise self.explain(error) from None

    def explain(self, error: Exception) -> KafkaClusterError:
        where = f"Kafka at {self.settings.servers}"
        if "bootstrap" in str(error):
            error, self._failures.cause = self._failures.cause or error, None
        if _is_refusal(error):
            return KafkaClusterError(f"{where} refuses our user name, password or rights ({error})")
        if isinstance(error, errors.InvalidReplicationFactorError):
            return KafkaClusterError(f"{where} has fewer brokers than kafka.replication asks for")
        cause = "no broker answers" if re.search("bootstrap|ECONNREFUSED", str(error)) else error
        return KafkaClusterError(f"{where} is unreachable ({cause}); check {self._suspects()}")

    def _suspects(self) -> str:
        if "SASL" in self.settings.security:
            return "the address, user name, password, kafka.security and any certificates"
        if self.settings.security == "SSL":
            return "the address, kafka.security and its certificates"
        return "the address"

    def close(self) -> None:
        self._topics.clear()
        with suppress(errors.KafkaError, OSError):
            if producer := vars(self).pop("producer", None):
                producer.close(timeout=0)
        with suppress(errors.KafkaError, OSError):
            if admin := vars(self).pop("admin", None):
                admin.close()
