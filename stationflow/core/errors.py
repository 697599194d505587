"""The errors that a user sees as one line, and the exit status of each."""


class UserError(Exception):
    """Wrong usage or settings. The message says what to change."""

    exit_status = 2


class ServiceError(UserError):
    """Kafka, InfluxDB or the ledger cannot be used now. Nothing is lost by trying again."""

    exit_status = 3

    def __init__(self, message: str, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class SetupError(ServiceError):
    """A service answers, but refuses our credentials or lacks what we need, until it is fixed."""
