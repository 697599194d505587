"""Files of each kind that has been misread, against the values that independent readers found."""

import json
import re
import tomllib

import numpy as np
import pytest

from stationflow.cli.inspect import advice
from stationflow.core.batch import is_text, present
from tests.support import REAL_DATA, decode, ns

CASES = REAL_DATA.with_name("cases")
EXPECTED = {
    f"{folder}/{name}": wanted
    for folder in ("tables", "more-tables", "instruments", "real", "formats")
    if CASES.is_dir()
    for name, wanted in json.loads((CASES / folder / "expected.json").read_text()).items()
}
# These sums were taken under the variables' names, and with 120 flags of 999999 in each.
for values in EXPECTED.get("formats/example1.cdf", {}).get("values", ()):
    values.update(field=values["field"][-1], count=86_280, sum=values["sum"] - 120 * 999_999)


def advised(reading):
    """The settings that the problems give to paste."""
    lines = advice(reading.problems)
    return tomllib.loads("\n".join(lines))


def total(batches, field=None, rel=1e-7):
    columns = [
        column[present(column)]
        for batch in batches
        for name, column in batch.fields.items()
        if field in (None, name) and not is_text(column)
    ]
    values = np.concatenate([[], *columns])
    return {"count": len(values), "sum": pytest.approx(values.sum(), rel=rel, abs=1e-6)}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_case_is_read_right_as_it_is_or_with_the_settings_that_it_advises(name):
    wanted, reading = EXPECTED[name], decode(CASES / name)
    if "first" not in wanted:
        assert not reading.batches
        assert re.search("no known format|not IAGA-2002", str(reading.problems))
        return
    if reading.problems.lost:
        assert wanted.get("refusal_ok")
        assert not reading.batches
    if reading.problems.lost or not wanted.get("refusal_ok"):
        named = " ".join(advice(reading.problems))
        assert all(f"{key} = " in named for key in wanted.get("settings", {}))
    settings = {}
    for _ in range(2):  # Only rows that can be read show their fill values.
        new = {key: value for key, value in advised(reading).items() if key != "station"}
        settings |= new
        is_advised = new or "# time_zone" in " ".join(advice(reading.problems))
        if reading.problems.lost or (
            is_advised and (wanted.get("warning_ok") or "settings" in wanted)
        ):
            settings |= wanted.get("settings", {})
            reading = decode(CASES / name, **settings)
    assert not reading.problems.lost
    batches = [batch for batch in reading.batches if batch.measurement != "station_info"]
    times = np.concatenate(
        [batch.times[present(column)] for batch in batches for column in batch.fields.values()]
    )
    assert (times.min(), times.max()) == (ns(wanted["first"]), ns(wanted["last"]))
    rel = 1e-6 if wanted.get("close") else 1e-7
    for values in wanted.get("values", ()):
        assert values == total(batches, values["field"], rel) | {"field": values["field"]}
    for tag, values in wanted.get("series", {}).items():
        own = [batch for batch in batches if tag in " ".join(batch.tags.values())]
        assert values == total(own)
    unrepeated = {batch.series for batch in batches if "repeat" not in batch.tags}
    assert len(unrepeated) >= wanted.get("series_at_least", 1)
    for field, unit in wanted.get("units", {}).items():
        assert batches[0].profile.channel(field).unit == unit
    if "station" in wanted:
        assert {batch.tags["station"] for batch in batches} == {wanted["station"]}
    if "measurement" in wanted:
        assert {batch.measurement for batch in batches} == {wanted["measurement"]}
