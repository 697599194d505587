import numpy as np

from stationflow.core.batch import SECOND
from stationflow.deploy.demo.writers import iaga2002
from tests.support import ns


def test_a_file_of_only_missing_values_sends_its_first_and_last_record(recorder, folder):
    times = ns("2024-03-01") + np.arange(600) * SECOND
    rows = iaga2002.rows(times, np.full((4, 600), np.nan))
    (folder / "abc20240301vsec.sec").write_bytes(iaga2002.header("ABC") + rows)
    recorder.load(folder)
    (message,) = recorder.messages
    assert (message.batch.tags["station"], recorder.stored) == ("ABC", {})
    assert message.batch.times.tolist() == [times[0], times[-1]]
