"""With no settings, the checks catch the faults that people labelled, with few false alarms."""

from collections import Counter

import pytest

from benchmarks import labelled


@pytest.mark.skipif(not labelled.FOLDER.is_dir(), reason="the labelled records are absent")
def test_most_labelled_faults_are_caught():
    """These are the four smallest records. `python -m benchmarks.labelled` scores all nine."""
    found = labelled.tallies(["pioneer", "TonyGrove", "WaterLab", "MainStreet"])
    total = sum(found.values(), Counter())
    assert (total["all"], total["long"]) == (180, 29)
    assert total["all caught"] >= 103
    assert total["long caught"] >= 12
    assert total["false"] <= 0.5 * total["months"]
