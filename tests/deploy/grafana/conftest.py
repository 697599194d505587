import pytest

from tests.deploy.grafana.storing import DEFAULTS, new_sink


@pytest.fixture
def sink(influx, tmp_path):
    with new_sink(influx, tmp_path, DEFAULTS) as sink:
        yield sink
