"""The `[kafka]` settings."""

import re
from typing import Literal, Self

from pydantic import Field, FilePath, SecretStr, field_validator, model_validator

from stationflow.core.settings_base import SettingsSection


class KafkaSettings(SettingsSection):
    """The Kafka cluster. `up` starts a local broker when no servers are named."""

    servers: str | None = Field(default=None, examples=["localhost:9092"])
    """Bootstrap servers as HOST:PORT, separated by commas."""
    topic_prefix: str = Field(default="stationflow", pattern=r"^[A-Za-z0-9_.-]{1,100}$")
    """Topics are called PREFIX.MEASUREMENT."""
    group: str | None = Field(default=None, examples=["stationflow-writers"])
    """The consumer group. By default each database has its own."""
    partitions: int = Field(default=4, ge=1)
    """The partitions of each new topic. At most this many consumers can share it."""
    replication: int | None = Field(default=None, ge=1, examples=[3])
    """The replicas of each new topic. By default 3, or the number of brokers if that is lower."""
    session_timeout_s: int = Field(default=10, ge=1)
    """How long the group waits for a dead consumer before others take over."""
    encoding: Literal["arrow", "json"] = "arrow"
    """"arrow", or "json" for one readable and much slower message per record."""
    security: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    """PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL."""
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    """PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512."""
    username: str | None = Field(default=None, examples=["stationflow"])
    """The SASL user name."""
    password: SecretStr | None = None
    """The SASL password."""
    password_file: FilePath | None = Field(default=None, examples=["/run/secrets/kafka_password"])
    """A file that holds the SASL password."""
    ca_file: FilePath | None = Field(default=None, examples=["/etc/stationflow/ca.pem"])
    """The certificate of a private authority."""
    cert_file: FilePath | None = Field(default=None, examples=["/etc/stationflow/client.pem"])
    """A client certificate with its key, where the brokers ask for one."""

    @field_validator("servers")
    @classmethod
    def _are_addresses(cls, servers: str | None) -> str | None:
        for server in servers.split(",") if servers else ():
            found = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+\])(?::(\d+))?", server.strip())
            if not found or int(found[1] or 0) > 65535:
                raise ValueError("must be HOST:PORT, such as localhost:9092")
        return servers

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        if "SASL" in self.security and not (
            self.username and (self.password or self.password_file)
        ):
            raise ValueError(f"security {self.security} needs a username and a password")
        return self
