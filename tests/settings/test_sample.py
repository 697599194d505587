"""The commented settings file. Run as a module, this renews its copy in the manual."""

import re
import tomllib
from dataclasses import dataclass, fields
from datetime import date
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel, SecretStr

from stationflow.core.toml import setting
from stationflow.health.settings import ChannelSettings, Limits, StationSettings
from stationflow.ingest.formats.common.interface import Source
from stationflow.settings import sample
from stationflow.settings.model import FileRule, Settings, format_options
from stationflow.settings.sample import sample_file
from stationflow.settings.sources import load_settings

MANUAL = Path(__file__).parents[2] / "docs" / "settings.md"


def renewed_manual():
    prose, heading, _ = MANUAL.read_text().partition("## Every setting\n")
    return f"{prose}{heading}\n```toml\n{sample_file()}```\n"


def uncommented(text):
    return re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE)


def loaded(folder, text):
    (folder / "stationflow.toml").write_text(text)
    return load_settings(folder / "stationflow.toml", {})


def public_keys(model):
    return {
        k
        for k, v in model.model_fields.items()
        if v.examples or SecretStr not in get_args(v.annotation)
    }


def test_the_sample_as_written_gives_the_defaults(tmp_path):
    settings = loaded(tmp_path, sample_file())
    assert settings.model_dump() == Settings().model_dump()
    assert not settings.health.model_fields_set, "a limit that is set overrides the formats' own"


def test_every_value_that_is_not_marked_as_an_example_is_the_default(tmp_path):
    kept = [line for line in sample_file().splitlines() if not line.endswith("# example")]
    # These tables have keys that must be given, and so have only examples.
    text = re.sub(r"#\[\[(notify.routes|calibrations|sources)]]\n(.+\n)*", "", "\n".join(kept))
    settings = loaded(tmp_path, uncommented(text) + '\nmatch = "*"')
    tables = {"limits", "stations", "files"}
    assert settings.model_dump(exclude=tables) == Settings().model_dump(exclude=tables)
    station = StationSettings(channels={"ch01": ChannelSettings()})
    assert settings.stations["ABC"].model_dump() == station.model_dump()
    source = Source(Path("any"), b"", settings.rules().settings_for(Path("any")))
    assert [source.options(kind) for kind in format_options()] == [k() for k in format_options()]


def test_the_sample_with_every_line_uncommented_is_valid(tmp_path):
    (tmp_path / "present").write_text("station")
    text = re.sub(r'_file = "[^"]+"', '_file = "present"', uncommented(sample_file()))
    settings = loaded(tmp_path, text)
    assert settings.influx.url == "http://localhost:8086"
    assert settings.stations["ABC"].channels["ch01"].unit == "nanostrain"
    assert settings.rules().settings_for(Path("/data/hut/a.csv"))["date"] == date(2024, 3, 1)


def test_the_sample_holds_every_setting_but_the_secrets_themselves():
    found = tomllib.loads(uncommented(sample_file()))
    assert set(found) == set(Settings.model_fields)
    for name, section in Settings():
        if isinstance(section, BaseModel):
            assert set(found[name]) == public_keys(type(section)), name
    station, limits = found["stations"]["ABC"], public_keys(Limits)
    assert set(station) == public_keys(StationSettings) - limits
    assert set(station["channels"]["ch01"]) == public_keys(ChannelSettings) - limits
    options = {field.name for kind in format_options() for field in fields(kind)}
    assert set(found["files"][0]) == public_keys(FileRule) | options


def test_each_variable_that_the_sample_names_sets_its_secret(monkeypatch):
    names = re.findall(r"STATIONFLOW_([A-Z]+)_([A-Z_]+)", sample_file())
    assert ("INFLUX", "TOKEN") in names
    for section, key in names:
        monkeypatch.setenv(f"STATIONFLOW_{section}_{key}", key)
        found = getattr(getattr(load_settings(None, {}), section.lower()), key.lower())
        assert (found[0] if isinstance(found, list) else found).get_secret_value() == key


def test_the_options_of_a_plug_in_join_the_sample(monkeypatch):
    @dataclass
    class Options:
        datum_m: float = 1.5
        """Above the chart's zero."""
        gauge: str | None = None

    monkeypatch.setattr(sample, "format_options", lambda: [Options])
    assert sample_file().endswith("chart's zero.\n#datum_m = 1.5\n# gauge has no default.\n")


@pytest.mark.parametrize(
    "value", ['Troms\u00f8 "\\" \U0001f30b\n', 1e-9, -3, True, [], {"a.b c": {"d": [1.0, "x"]}}]
)
def test_a_value_written_as_toml_reads_back_the_same(value):
    assert tomllib.loads(setting("X [nT]", value)) == {"X [nT]": value}


def test_the_manual_shows_the_very_sample():
    assert MANUAL.read_text() == renewed_manual(), f"renew it with: python -m {__name__}"


if __name__ == "__main__":
    MANUAL.write_text(renewed_manual())
