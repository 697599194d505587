"""InfluxDB Cloud, by a stand-in that follows its documentation."""

import numpy as np
import pytest

from stationflow.core.batch import SECOND, Batch
from stationflow.core.errors import ServiceError
from stationflow.core.profile import Profile
from stationflow.deploy.servers.influx import local_influx
from stationflow.store.influx import client
from tests.conftest import Influx, obtain
from tests.databases import Database
from tests.stand_ins import TOKEN, Cloud, serving


def test_a_bucket_gets_its_mapping_and_health_waits_for_what_was_acknowledged(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(client, "_RECEIPT_POLL_S", 0)
    with obtain(local_influx, tmp_path) as behind, serving(cloud := Cloud(behind)) as url:
        database = Database(Influx(url, TOKEN), tmp_path / "letters", timeout_s=2)
        assert [each["database"] for each in cloud.mappings] == [database.settings.database]
        for times in np.arange(600).reshape(3, -1):
            database.put(Batch("m", {"station": "S"}, times * SECOND, {"v": times}, Profile(1)))
            database.sink.health.forget()
        (health,) = database.batches("health")
        assert health.fields["count"].sum() == 600

        database.influx.write(b"m v=1 1")
        cloud.queue.clear()
        with pytest.raises(ServiceError, match="does not show it yet"):
            database.batches("m")
        behind.kill()
