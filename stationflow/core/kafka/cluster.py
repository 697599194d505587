"""The connection to Kafka: client options, topic creation, and error messages."""

import logging
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer, TopicPartition, errors

from stationflow.core.errors import ServiceError
from stationflow.core.kafka.settings import KafkaSettings
from stationflow.core.names import printable
from stationflow.core.settings_base import secret

TIMEOUT_MS = 15_000
MAX_REQUEST_BYTES = 16 << 20
# Brokers take 1 MiB by default. A topic's lower limit is learnt when it refuses a message.
MESSAGE_BYTES = 900_000
TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)

_SOUND_REPLICAS = 3
_NO_COORDINATOR = (
    errors.CoordinatorNotAvailableError,
    errors.CoordinatorLoadInProgressError,
    errors.NotCoordinatorError,
)
_SETTLED = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidPartitionsError,
    errors.InvalidTopicError,
    errors.InvalidSessionTimeoutError,
)


class KafkaClusterError(ServiceError):
    """A service error that comes from Kafka."""


class KafkaRefusalError(KafkaClusterError):
    """Kafka answers, but refuses what we ask until its settings or ours change."""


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

    def flush(self) -> None:
        """Sends all that the producer holds. Each message's future has its result."""
        # kafka-python's flush fails when it splits a batch that is too large. The futures go on.
        with suppress(errors.UnknownError):
            self.producer.flush()

    def ensure_topic(
        self, topic: str, configs: Mapping[str, str] | None = None, partitions: int | None = None
    ) -> None:
        if topic in self._topics:
            return
        if topic not in self.admin.list_topics():
            with suppress(errors.TopicAlreadyExistsError):
                layout = self.layout(topic, configs or {}, partitions)
                self.admin.create_topics({topic: layout}, wait_for_metadata=True)
        self._topics.add(topic)

    def layout(
        self, topic: str, configs: Mapping[str, str], partitions: int | None = None
    ) -> dict[str, Any]:
        """The options for creating a topic.

        A broker's own default is one replica, even in a cluster.
        """
        layout: dict[str, Any] = {"num_partitions": partitions or self.settings.partitions}
        replicas = self.settings.replication
        if replicas is None and (brokers := self.count_brokers()) > 1:
            replicas = min(brokers, _SOUND_REPLICAS)
            with suppress(errors.PolicyViolationError):
                (usual,) = self.admin.create_topics({topic: layout}, validate_only=True)["topics"]
                replicas = max(replicas, usual.get("replication_factor") or 0)
        # Otherwise a write could be acknowledged by a single replica, which may be lost next.
        in_sync = {"min.insync.replicas": "2"} if replicas == _SOUND_REPLICAS else {}
        return layout | {"replication_factor": replicas or -1, "configs": {**in_sync, **configs}}

    def count_brokers(self) -> int:
        """The number of brokers, including those that are down if the cluster lists them."""
        return len(self.admin.describe_cluster()["brokers"])

    def own_topics(self) -> list[dict[str, Any]]:
        """The metadata of our topics, including the dead letter topic."""
        return [
            topic
            for topic in self.admin.describe_topics()
            if re.match(self.topic_pattern, topic["name"])
            or topic["name"] == self.dead_letter_topic
        ]

    def leaderless(self) -> list[TopicPartition]:
        return sorted(
            TopicPartition(topic["name"], partition["partition_index"])
            for topic in self.own_topics()
            for partition in topic["partitions"]
            if partition["leader_id"] < 0
        )

    def group(self, database: str, identity: str) -> str:
        """The consumer group that writes to this database."""
        return self.settings.group or f"{self.settings.topic_prefix}.writers.{database}.{identity}"

    def group_offsets(self, group: str) -> Mapping[TopicPartition, Any]:
        """A group's committed offsets.

        It waits for the coordinator, which a new cluster starts lazily.
        """
        deadline = time.monotonic() + TIMEOUT_MS / 1000
        while True:
            try:
                return dict(self.admin.list_group_offsets(group)[group])
            except _NO_COORDINATOR:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def is_own_group(self, group: str) -> bool:
        return group == self.settings.group or group.startswith(self.topic("writers."))

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turns a Kafka error into `ServiceError`, and drops all unsent messages.

        They could otherwise arrive after a later correction.
        """
        try:
            yield
        except (errors.KafkaError, OSError) as error:
            self.close()
            raise self.explain(error) from None

    def explain(self, error: Exception) -> KafkaClusterError:
        where = f"Kafka at {self.settings.servers}"
        if never_answered := "bootstrap" in str(error):
            error, self._failures.cause = self._failures.cause or error, None
        said = _brief(error)
        if _is_refusal(error):
            return KafkaRefusalError(
                f"{where} refuses our user name, password or rights ({said}): "
                "`stationflow check` says which right is missing"
            )
        if isinstance(error, errors.InvalidReplicationFactorError):
            return KafkaRefusalError(f"{where} has fewer brokers than kafka.replication asks for")
        if isinstance(error, _SETTLED):
            return KafkaRefusalError(f"{where} refuses a request ({said}): {_cure(error)}")
        if not never_answered and (trouble := self._trouble(said)):
            return KafkaClusterError(f"{where} {trouble}")
        cause = "no broker answers" if re.search("bootstrap|ECONNREFUSED", str(error)) else said
        return KafkaClusterError(f"{where} is unreachable ({cause}); check {self._suspects()}")

    def _trouble(self, said: str) -> str | None:
        """What is wrong with a cluster that still answers."""
        try:
            leaderless = self.leaderless()
        except (errors.KafkaError, OSError):
            self.close()
            return None
        if leaderless:
            return no_leader(leaderless)
        return f"answers, but a request failed ({said}): see that all its brokers run"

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


def no_leader(partitions: Sequence[TopicPartition]) -> str:
    first, more = partitions[0], f" and {len(partitions) - 1} more" * (len(partitions) > 1)
    return (
        f"has no leader for {first.topic} partition {first.partition}{more}: "
        "start the broker that holds it"
    )


def _brief(error: Exception) -> str:
    """A short text for an error. kafka-python's own quotes whole requests and responses."""
    if not isinstance(error, errors.BrokerResponseError):
        return printable(str(error))[:300]
    message = re.search(r"error_message=(['\"])(.+?)\1[,)]", str(error))
    detail = (
        message[2] if message else "" if len(str(error)) > 200 else ", ".join(map(str, error.args))
    )
    return printable(f"{type(error).__name__}: {detail}".removesuffix(": "))


def _cure(error: Exception) -> str:
    if isinstance(error, errors.InvalidSessionTimeoutError):
        return "set kafka.session_timeout_s within the broker's limits"
    return "create the topic yourself, or set kafka.partitions and kafka.replication as it allows"
