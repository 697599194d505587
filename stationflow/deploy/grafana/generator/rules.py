"""The alert rules. Each watches one stored flag or count, so the limits stay in the settings."""

from dataclasses import dataclass, replace

from grafana_foundation_sdk.builders import expr

from stationflow.deploy.grafana.generator.page import uid
from stationflow.deploy.grafana.generator.queries import PIPELINE_STATUS, Query, select
from stationflow.deploy.grafana.provisioning import DATASOURCE_UID, FOLDER
from stationflow.health.checks import CHECKS
from stationflow.health.checks.base import Check
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS, PipelineCheck
from stationflow.health.verdicts.status_points import PERIOD_S, SEVERITY_LABELS

RUNBOOK = "alerts"

# Without `$labels`, since some versions of Grafana expand the environment in annotations.
_STATION = "{{ .Labels.station }}"
# Grafana hands a template each result whose labels include those of the alert.
_REASON = "{{{{ with .Values.E.Labels.reason }}}}{{{{ . }}}}{{{{ else }}}}{title}{{{{ end }}}}"
HOLD_S = 300
"""An alert ends only when its condition has not held for this long."""


@dataclass(frozen=True)
class Rule:
    """A Grafana alert rule that fires when one stored field is above zero."""

    field: str
    title: str
    summary: str
    advice: str
    """What to do, as Markdown."""
    severity: str | None = None
    """The alert's severity. None if it comes with each failure."""
    function: str = "max"
    lookback_s: int = HOLD_S
    pending_s: int = 0
    when_blind: str = "KeepLast"
    """The rule's state when its query fails or finds nothing. Only one rule may fire then."""

    @property
    def per_station(self) -> bool:
        return self.field in CHECKS


def _of_check(check: Check) -> Rule:
    summary = f"{_STATION}: {_REASON.format(title=check.title.lower())}"
    return Rule(check.name, check.title, summary, advice(check))


def _of_pipeline(name: str, summary: str) -> Rule:
    check = PIPELINE_CHECKS[name]
    return Rule(name, check.title, summary, advice(check), SEVERITY_LABELS[check.severity])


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
        function="last",
        lookback_s=3 * PERIOD_S,
        pending_s=2 * PERIOD_S,
        when_blind="Alerting",
    ),
    replace(
        _of_pipeline(
            "lagging",
            "The consumer runs but has fallen behind. Dashboards and stations' states are late.",
        ),
        when_blind="OK",
    ),
    _of_pipeline("failed_files", "Files that failed to decode: {{ .Values.B.Value }}."),
    _of_pipeline("dead_letters", "Messages that were not stored: {{ .Values.B.Value }}."),
    _of_pipeline("disk", "Disks that are nearly full: {{ .Values.B.Value }}."),
    _of_pipeline("source_down", "Sources that cannot be fetched: {{ .Values.B.Value }}."),
)


def groups() -> list[dict[str, object]]:
    """The rule groups in the form of a provisioning file. The SDK models the HTTP API's form."""
    rules = [_rule(rule, 2 * index + 1) for index, rule in enumerate(RULES)]
    return [{"name": "stationflow", "folder": FOLDER, "interval": f"{PERIOD_S}s", "rules": rules}]


def _rule(rule: Rule, panel: int) -> dict[str, object]:
    """One rule. Its history is the runbook's panel `panel`, and its advice the next panel."""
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
        "labels": {"check": rule.field} | ({"severity": rule.severity} if rule.severity else {}),
        "annotations": annotations,
        "data": _steps(rule),
    }


def _steps(rule: Rule) -> list[dict[str, object]]:
    above_zero = expr.ExprTypeThresholdConditionsEvaluator().type("gt").params([0])
    condition = expr.ExprTypeThresholdConditions().evaluator(above_zero)
    threshold = expr.TypeThreshold().ref_id("C").expression("B").conditions([condition])
    decision = {"refId": "C", "datasourceUid": "__expr__", "model": threshold.build()}
    if not rule.per_station:
        column = f'{rule.function}("alert_{rule.field}")'
        query = select(column, "pipeline", PIPELINE_STATUS, "$timeFilter")
        return [*_reduced(rule, query, "A", "B"), decision]
    own = f"(\"check\" = '{rule.field}' OR \"check\" = 'none')"
    query = select(
        'max("alert")', "station_failures", own, "$timeFilter", by='"station", "severity"'
    )
    # The reason has a query of its own, since as a label each new text would make a new alert.
    reasons = _reduced(rule, f'{query}, "reason"', "D", "E")
    return [*_reduced(rule, query, "A", "B"), decision, *reasons]


def _reduced(rule: Rule, text: str, query_id: str, result_id: str) -> list[dict[str, object]]:
    """A query, and the step that makes one number of each of its series."""
    query = Query(text, ref_id=query_id)
    reduce = expr.TypeReduce().ref_id(result_id).expression(query_id).reducer("last")
    span = {"from": rule.lookback_s, "to": 0}
    return [
        {
            "refId": query_id,
            "datasourceUid": DATASOURCE_UID,
            "relativeTimeRange": span,
            "model": query,
        },
        {"refId": result_id, "datasourceUid": "__expr__", "model": reduce.build()},
    ]
