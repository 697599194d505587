"""The alert rules. Each watches one stored flag or count, so the limits stay in the settings."""

from dataclasses import dataclass, replace

from grafana_foundation_sdk.builders import expr

from stationflow.consumers.health.checks import CHECKS
from stationflow.consumers.health.checks.base import Check
from stationflow.consumers.health.pipeline_checks import PIPELINE_CHECKS, PipelineCheck
from stationflow.consumers.health.status_points import PERIOD_S
from stationflow.deploy.grafana.generator.page import uid
from stationflow.deploy.grafana.generator.queries import PIPELINE_STATUS, Query, select
from stationflow.deploy.grafana.provisioning import DATASOURCE_UID, FOLDER

RUNBOOK = "alerts"

# Without `$labels`, since some versions of Grafana expand the environment in annotations.
_STATION = "{{ .Labels.station }}"
_SEVERITIES = {"alarm": "critical", "warning": "warning"}


@dataclass(frozen=True)
class Rule:
    """A Grafana alert rule that fires when one stored field is above zero."""

    field: str
    title: str
    summary: str
    advice: str
    """As Markdown."""
    severity: str = "warning"
    lookback_s: int = 600
    pending_s: int = 0
    when_blind: str = "KeepLast"
    """Its state when the query fails or finds nothing. Only one rule may speak up then."""

    @property
    def per_station(self) -> bool:
        return self.field in CHECKS

    @property
    def source(self) -> tuple[str, ...]:
        """The measurement, and any condition."""
        return ("station_status",) if self.per_station else ("pipeline", PIPELINE_STATUS)


def _of_check(check: Check) -> Rule:
    summary = f"{_STATION}: {check.title.lower()}."
    return Rule(check.name, check.title, summary, advice(check), _SEVERITIES[check.severity])


def _of_pipeline(name: str, summary: str) -> Rule:
    check = PIPELINE_CHECKS[name]
    return Rule(name, check.title, summary, advice(check), _SEVERITIES[check.severity])


def advice(check: Check | PipelineCheck) -> str:
    steps = (f"{number}. {step}" for number, step in enumerate(check.advice, 1))
    return "\n".join([f"{check.fails_when.removesuffix('.')}.\n", *steps])


RULES = (
    *map(_of_check, CHECKS.values()),
    replace(
        _of_pipeline(
            "down",
            "A watcher, the consumer, Kafka or InfluxDB has stopped. Stations' states are unknown.",
        ),
        lookback_s=3 * PERIOD_S,
        pending_s=2 * PERIOD_S,
        when_blind="Alerting",
    ),
    replace(
        _of_pipeline(
            "lagging",
            "The consumer runs but has fallen behind. Dashboards and stations' states are late.",
        ),
        lookback_s=3 * PERIOD_S,
        when_blind="OK",
    ),
    _of_pipeline("failed_files", "Files that failed to decode: {{ .Values.B.Value }}."),
    _of_pipeline("dead_letters", "Messages that were not stored: {{ .Values.B.Value }}."),
)


def groups() -> list[dict[str, object]]:
    """As a provisioning file has them. The SDK's own rule is that of the HTTP API."""
    rules = [_rule(rule, 2 * index + 1) for index, rule in enumerate(RULES)]
    return [{"name": "stationflow", "folder": FOLDER, "interval": f"{PERIOD_S}s", "rules": rules}]


def _rule(rule: Rule, panel: int) -> dict[str, object]:
    """On the runbook, `panel` shows the rule's history and the next one what to do."""
    pages = "{{ externalURL }}d/"
    annotations = {
        "summary": rule.summary,
        "runbook_url": f"{pages}{uid(RUNBOOK)}?viewPanel={panel + 1}",
        "__dashboardUid__": uid(RUNBOOK),
        "__panelId__": str(panel),
    }
    if rule.per_station:
        station = "{{ .Labels.station | urlquery }}"
        annotations["details"] = f"{pages}{uid('station')}?var-station={station}"
    return {
        "uid": uid(rule.field.replace("_", "-")),
        "title": rule.title,
        "condition": "C",
        "for": f"{rule.pending_s}s",
        "noDataState": rule.when_blind,
        "execErrState": rule.when_blind,
        "dashboardUid": uid(RUNBOOK),
        "panelId": panel,
        "labels": {"severity": rule.severity, "check": rule.field},
        "annotations": annotations,
        "data": _steps(rule),
    }


def _steps(rule: Rule) -> list[dict[str, object]]:
    by = "station" if rule.per_station else ""
    query = Query(select(f'last("{rule.field}")', *rule.source, "$timeFilter", by=by))
    above_zero = expr.ExprTypeThresholdConditionsEvaluator().type("gt").params([0])
    condition = expr.ExprTypeThresholdConditions().evaluator(above_zero)
    reduce = expr.TypeReduce().ref_id("B").expression("A").reducer("last")
    threshold = expr.TypeThreshold().ref_id("C").expression("B").conditions([condition])
    span = {"from": rule.lookback_s, "to": 0}
    return [
        {"refId": "A", "datasourceUid": DATASOURCE_UID, "relativeTimeRange": span, "model": query},
        {"refId": "B", "datasourceUid": "__expr__", "model": reduce.build()},
        {"refId": "C", "datasourceUid": "__expr__", "model": threshold.build()},
    ]
