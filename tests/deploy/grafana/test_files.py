"""The shipped and the provisioned files, without a server."""

import json
import re
import warnings

import pytest
import yaml

from stationflow.deploy.grafana.provisioning import (
    HOME_DASHBOARD,
    grafana_environment,
    provisioning_files,
)
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.health.checks import CHECKS
from stationflow.store.influx.settings import InfluxSettings
from tests.deploy.grafana.model import DASHBOARDS, RULES

# The SDK deprecates the only dashboard format that Grafana 11 reads.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from stationflow.deploy.grafana.generator.shipped import FOLDER, generate

SAMPLES = re.compile(
    r"FROM (geomag|strain|borehole|plasma_wave|waveform|airborne|seismic|logger) WHERE"
)
HOOK = "https://example.org/hook?key=$ecret"


def as_grafana_reads(kind, influx=None, alerts=None, path="/dashboards"):
    """With `$$` and `$NAME` expanded, once, everywhere but in the rules."""
    settings = InfluxSettings(**influx or {}), AlertSettings(**alerts or {})
    files, environment = provisioning_files(*settings, path), grafana_environment(*settings)
    assert not any(secret in text for secret in environment.values() for text in files.values())

    def expand(value):
        if isinstance(value, dict):
            return {key: each if key == "rules" else expand(each) for key, each in value.items()}
        if isinstance(value, list):
            return [*map(expand, value)]
        if isinstance(value, str):
            return re.sub(r"\$(\$|\w+)", lambda m: ({"$": "$"} | environment)[m[1]], value)
        return value

    return expand(yaml.safe_load(files[f"provisioning/{kind}/stationflow.yaml"]))


def test_shipped_files_equal_what_the_generator_writes():
    shipped = {
        path.relative_to(FOLDER).as_posix(): path.read_text(encoding="utf-8")
        for path in FOLDER.rglob("*.json")
    }
    assert shipped == generate(), "run `make dashboards`"


def test_token_from_a_file_reaches_grafana_whole_through_its_environment(tmp_path):
    (tmp_path / "token").write_text("to$ken$$1\n")
    (tmp_path / "ca.pem").write_text("-----BEGIN CERTIFICATE-----\nAAAA\n")
    influx = {"url": "https://example.org:8086", "database": "a$b: #c"}
    influx |= {"token_file": tmp_path / "token", "ca_file": tmp_path / "ca.pem"}

    (source,) = as_grafana_reads("datasources", influx)["datasources"]

    assert (source["url"], source["jsonData"]["dbName"]) == (influx["url"], "a$b: #c")
    assert source["jsonData"]["httpHeaderName1"] == "Authorization"
    assert source["jsonData"]["tlsAuthWithCACert"] is True
    assert source["secureJsonData"] == {
        "httpHeaderValue1": "Token to$ken$$1",
        "tlsCACert": (tmp_path / "ca.pem").read_text(),
    }


def test_user_name_takes_the_place_of_a_token():
    influx = {"username": "$me", "password": "pa$s", "token": "unused"}

    (source,) = as_grafana_reads("datasources", influx)["datasources"]

    assert (source["user"], source["secureJsonData"]) == ("$me", {"password": "pa$s"})


def test_empty_token_sends_no_header():
    (source,) = as_grafana_reads("datasources", {"token": ""})["datasources"]

    assert "httpHeaderName1" not in source["jsonData"]


def test_dashboards_are_read_from_the_given_path():
    (provider,) = as_grafana_reads("dashboards", path="/srv/$HOME/dashboards")["providers"]

    assert provider["options"]["path"] == "/srv/$HOME/dashboards"
    assert HOME_DASHBOARD in provisioning_files(InfluxSettings(), AlertSettings(), "/dashboards")


def test_rules_notify_the_contacts_in_the_settings_and_others_are_deleted():
    alerts = {"email": ["a$b@example.org", "duty@example.org"], "slack_url": HOOK}

    document = as_grafana_reads("alerting", alerts=alerts)

    (contact,) = document["contactPoints"]
    assert {each["type"]: each["settings"] for each in contact["receivers"]} == {
        "slack": {"url": f"{HOOK}#stationflow"},  # It is not empty even without the variable.
        "email": {"addresses": "a$b@example.org;duty@example.org"},
    }
    (group,) = document["groups"]
    assert {rule["notification_settings"]["receiver"] for rule in group["rules"]} == {
        contact["name"]
    }
    assert document["deleteContactPoints"] == [{"uid": "stationflow-webhook"}]


def test_without_contacts_the_rules_are_left_to_grafanas_own_policy():
    document = as_grafana_reads("alerting")

    assert document.keys() == {"apiVersion", "groups", "deleteContactPoints"}
    assert not any("notification_settings" in rule for rule in document["groups"][0]["rules"])


def test_every_check_has_a_rule_and_every_rule_a_section_in_the_docs():
    headings = re.findall(
        r"^## (.+)", (FOLDER.parents[2] / "docs" / "alerts.md").read_text(), re.MULTILINE
    )

    assert CHECKS.keys() <= RULES.keys()
    assert headings == [rule["title"] for rule in RULES.values()]


@pytest.mark.parametrize("check", RULES)
def test_rule_links_to_its_own_panel_and_advice(check):
    rule, titles = (
        RULES[check],
        {each["id"]: each["title"] for each in DASHBOARDS["alerts"]["panels"]},
    )
    page, advice = rule["annotations"]["runbook_url"].split("?viewPanel=")

    assert page.endswith(f"d/{rule['dashboardUid']}")
    assert titles[rule["panelId"]] == rule["title"]
    assert titles[int(advice)] == f"{rule['title']}: what to do"
    assert re.fullmatch(r"[\w-]{1,40}", rule["uid"])


def test_every_link_leads_to_a_shipped_dashboard():
    targets = set(re.findall(r"d/stationflow-(\w+)", json.dumps([DASHBOARDS, RULES])))

    assert targets
    assert targets <= DASHBOARDS.keys()


def leaves(node, path=""):
    if isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else (("", v) for v in node):
            yield from leaves(value, f"{path}.{key}".strip("."))
    else:
        yield path, node


def test_no_panel_option_is_zero_or_blank_by_the_sdks_doing():
    """Each of these is meant, or is Grafana's own default. A new one must be looked up."""
    known = {
        "geomap": {"layers.config.showLegend", "view.lat", "view.lon"},
        "heatmap": {"calculate", "cellGap", "color.reverse"},
        "stat": {"showPercentChange"},
        "state-timeline": {"legend.showLegend"},
        "status-history": {"legend.showLegend"},
        "table": {"footer.countRows", "footer.show", "frameIndex", "showTypeIcons"},
        "timeseries": {"legend.showLegend"},
    }
    found = {}
    for panel in (panel for dashboard in DASHBOARDS.values() for panel in dashboard["panels"]):
        for path, value in leaves(panel.get("options", {})):
            if not value:
                found.setdefault(panel["type"], set()).add(path)

    assert found == known


def test_each_band_has_the_series_that_its_shading_names():
    panels = [panel for dashboard in DASHBOARDS.values() for panel in dashboard["panels"]]
    bands = [panel for panel in panels if "fillBelowTo" in json.dumps(panel)]

    assert bands
    for target in (each for panel in bands for each in panel["targets"] if each["refId"] != "unit"):
        assert target["alias"] == "$col"
        assert re.search('AS "min".*AS "max"', target["query"])


def test_samples_are_read_only_as_aggregates_of_one_station_over_the_time_range():
    panels = [panel for dashboard in DASHBOARDS.values() for panel in dashboard["panels"]]
    queries = [target["query"] for panel in panels for target in panel.get("targets", ())]
    of_samples = [query for query in queries if SAMPLES.search(query)]

    assert of_samples
    for query in of_samples:
        assert re.search(r"\$\{station:regex\}.*\$timeFilter.*GROUP BY time\(", query), query


def test_the_frame_that_gives_a_unit_is_never_left_to_be_drawn():
    panels = (panel for board in DASHBOARDS.values() for panel in board["panels"])
    steps = [[each["id"] for each in panel.get("transformations", ())] for panel in panels]
    after_unit = [
        each[each.index("configFromData") + 1] for each in steps if "configFromData" in each
    ]
    assert set(after_unit) == {"filterByRefId"}
