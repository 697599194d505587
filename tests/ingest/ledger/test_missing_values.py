import numpy as np

from stationflow.core.batch import LATEST, SECOND
from stationflow.deploy.demo.writers import iaga2002
from stationflow.store.catalog import read_states
from stationflow.store.read import Query, read
from tests.support import ns, points


def test_a_file_of_only_missing_values_sends_its_first_and_last_record(recorder, folder):
    times = ns("2024-03-01") + np.arange(600) * SECOND
    rows = iaga2002.rows(times, np.full((4, 600), np.nan))
    (folder / "abc20240301vsec.sec").write_bytes(iaga2002.header("ABC") + rows)
    recorder.load(folder)
    (message,) = recorder.messages
    assert (message.batch.tags["station"], recorder.stored) == ("ABC", {})
    assert message.batch.times.tolist() == [times[0], times[-1]]


def test_a_name_that_is_a_tag_in_one_series_and_a_field_in_another(site_folder):
    header, database = "time,sensor,value\n", site_folder.database
    tables = {
        "hut": "time,value\n" + "".join(f"2024-06-13T00:0{m}Z,{m}.5\n" for m in "012"),
        "long": header + "".join(f"2024-06-13T00:0{m}Z,{s},{m}.5\n" for m in "012" for s in "ab"),
        "wide": "time,sensor,level\n"
        + "".join(f"2024-06-13T00:0{m}Z,{m}.25,{m}.5\n" for m in "012"),
    }
    for name, text in tables.items():
        site_folder.write(f"{name}/met.csv", text)
    site_folder.load()
    before = database.stored("logger")
    for name, text in tables.items():
        site_folder.write(f"{name}/met.csv", text.replace("1.5", "NaN"))
    site_folder.load()
    kept = {key: value for key, value in before.items() if value != 1.5}
    assert len(kept) == len(before) - 4 == 11
    assert database.stored("logger") == kept
    for fields in ((), ("value", "level", "sensor")):
        queries = [Query(each.series, 0, LATEST, fields) for each in read_states(database.influx)]
        assert points(read(database.influx, queries)) == kept
