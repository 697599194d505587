"""What can be wrong with the pipeline itself. Each is a field of its `pipeline` status point."""

from collections.abc import Sequence
from dataclasses import dataclass

from stationflow.core.wording import duration
from stationflow.health.checks.base import Severity
from stationflow.health.verdicts.verdict import Failure


@dataclass(frozen=True)
class PipelineCheck:
    """A fault of the pipeline, which holds while its field is above zero."""

    name: str
    title: str
    severity: Severity
    reason: str
    """A template with `{count}`, `{behind}` and `{detail}`."""
    fails_when: str
    advice: Sequence[str]


PIPELINE_CHECKS = {
    check.name: check
    for check in (
        PipelineCheck(
            "down",
            "Pipeline down",
            "alarm",
            "a watcher or the consumers stopped {behind} ago{detail}",
            "A watcher or the consumers have not been heard for 45 s, or InfluxDB does not answer. "
            "Stations keep their last state meanwhile.",
            (
                "`stationflow check` tries Kafka and InfluxDB.",
                "Read the logs of `watch` and `consume`, and start whichever has stopped. Each "
                "goes on from where it was.",
                "If a watcher is gone for good, `stationflow forget --watcher NAME` retires it.",
            ),
        ),
        PipelineCheck(
            "lagging",
            "Consumer lag",
            "warning",
            "the consumers are {behind} behind",
            "The consumers run, but are more than 45 s behind.",
            (
                "After an outage or a large load, wait while the lag falls.",
                "If it grows, check InfluxDB's disk and processors, then raise `influx.writers` or "
                "start another `stationflow consume`.",
            ),
        ),
        PipelineCheck(
            "failed_files",
            "Failed files",
            "warning",
            "failed files: {count:.0f}; see `stationflow files --failed`",
            "A file in a watched folder could not be decoded, or only in part, or a source's file "
            "could not be fetched.",
            (
                "`stationflow files --failed` gives each reason, and `stationflow inspect` the "
                "details.",
                "Replace the file with a good copy, or move it out of the folder. Either ends the "
                "alert.",
            ),
        ),
        PipelineCheck(
            "dead_letters",
            "Dead letters",
            "warning",
            "dead letters: {count:.0f}; see `stationflow dead-letters`",
            "InfluxDB refused some values, or a message was unreadable. They are kept.",
            (
                "`stationflow dead-letters` gives the reasons, such as a field that changed its "
                "type.",
                "Remove the cause, then run `stationflow dead-letters --replay`.",
            ),
        ),
        PipelineCheck(
            "disk",
            "Disk nearly full",
            "warning",
            "{detail}",
            "The disk of a home or of a watched folder is 95 % full (`watch.disk_warn_percent`).",
            (
                "Free some space there. When a home's disk is full, its watcher and the servers of "
                "`up` stop until there is room, and no sample is lost while its file stays.",
                "`stationflow check` shows how full the disks are.",
            ),
        ),
        PipelineCheck(
            "source_down",
            "Source down",
            "alarm",
            "{detail}",
            "A source could not be fetched for 30 s (its `down_after_s`). The stations behind it "
            "raise no alarms of silence meanwhile.",
            (
                "Check the link, and that the server runs. `stationflow check` tries each source "
                "now, and `stationflow sources` gives its last success.",
                "When the link is back, the backlog is fetched without any further step.",
                "For a link that is often away, raise the source's `down_after_s`.",
            ),
        ),
    )
}


def pipeline_failure(
    name: str, count: float = 1, behind_s: float = 0, detail: str = "", channels: Sequence[str] = ()
) -> Failure:
    check = PIPELINE_CHECKS[name]
    reason = check.reason.format(count=count, behind=duration(behind_s), detail=detail)
    return Failure(name, check.severity, reason, channels)
