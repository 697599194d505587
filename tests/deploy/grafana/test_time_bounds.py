import json
import re

from stationflow.deploy.grafana.provisioning import provisioning_files
from stationflow.deploy.grafana.settings import AlertSettings
from stationflow.store.influx.settings import InfluxSettings


def queries(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, dict | list):
            yield from queries(value)
        elif key == "query" and str(value).startswith(("SELECT", "SHOW TAG VALUES")):
            yield value


def test_for_influxdb_3_every_query_has_a_time_range():
    files = provisioning_files(InfluxSettings(token="apiv3_any"), AlertSettings(), "/dashboards")
    asked = [*queries([json.loads(text) for name, text in files.items() if name.endswith(".json")])]
    assert len(asked) > 50
    bounds = ("$timeFilter", "${__from}", "${__to}", "now() -")
    assert [each for each in asked if not any(bound in each for bound in bounds)] == []
    assert [each for each in asked if re.search(r"sum\([^()]*\)[^()]* FROM health", each)] == []
