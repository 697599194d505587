"""With no settings, the checks catch the faults that people labelled, with few false alarms."""

from collections import Counter

import pytest

from benchmarks import labelled


@pytest.mark.skipif(not labelled.FOLDER.is_dir(), reason="the labelled records are absent")
def test_most_labelled_faults_are_caught():
    total = sum(labelled.tallies().values(), Counter())
    assert total["all caught"] >= 0.6 * total["all"] > 0
    assert total["long caught"] >= 0.5 * total["long"] > 0
    assert total["false"] <= 0.5 * total["months"]
