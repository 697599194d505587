"""Which limit holds for a channel, which default follows from its name, and which has no effect."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

from stationflow.core.batch import Series
from stationflow.core.message import Message
from stationflow.core.profile import Channel, Profile
from stationflow.core.wording import duration, quantity
from stationflow.health.series.kinds import Kind, meaning_of
from stationflow.health.series.state import after_arrival
from stationflow.health.verdicts.unused_settings import unused_settings
from stationflow.settings.model import Settings
from tests.health.stories import NOW, logger, seismic


def policy_of(text):
    return Settings.model_validate(tomllib.loads(text)).policy()


def state_of(batch, station):
    return after_arrival(
        None, Message(replace(batch, tags={**batch.tags, "station": station}), sent=NOW), 1e18
    )


STATES = [
    state_of(logger(np.arange(3)[::-1]), "HUT"),
    state_of(seismic(np.arange(3)[::-1], 1), "ANMO"),
]


def test_a_later_rule_overrides_an_earlier_and_a_station_overrides_both():
    policy = policy_of("""
        health = {min = 1, max = 99, warn_min = 2, warn_max = 98}
        limits = [
            {channel = "batt*", min = 3, max = 97, warn_min = 4},
            {station = "H?T", min = 5, max = 96},
        ]
        stations.HUT.max = 95
    """)
    channels = policy.of(STATES[0].series, STATES[0].profile)
    found = [channels(name).all_limits for name in ("BattV", "RH")]
    assert [(each.min, each.max, each.warn_min, each.warn_max) for each in found] == [
        (5, 95, 4, 98),
        (5, 95, 2, 98),
    ]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("stations.HUT.channels.BatV.min = 11", "no channel matches BatV; did you mean BattV?"),
        ("stations.HUT.channels.RECORD.max = 9", "RECORD is a counter"),
        ("stations.HUT.channels.RH.silence_s = 9", "holds for a station, not for a channel"),
        ("stations.HUT.k9_nt = 500", "holds for magnetometers only"),
        ("stations.ANMO.channels.BHZ.gain = 2", "goes by a field's name"),
        ('limits = [{station = "HUTT", min = 1}]', "no station matches HUTT; did you mean HUT?"),
        ('limits = [{channel = "Volt*", min = 1}]', "no channel matches Volt*"),
        ('limits = [{channel = "RH"}]', "sets no limit"),
    ],
)
def test_a_setting_that_can_have_no_effect_is_named(text, says):
    (line,) = unused_settings(policy_of(text), STATES)
    assert "has no effect" in line
    assert says in line


def test_settings_that_have_an_effect_are_not_named():
    policy = policy_of("""
        limits = [{channel = "BH?", silence_s = 9, min_std = 4}, {late_s = 9}]
        stations.HUT.channels = {RH = {max = 100, gain = 2}, RECORD = {gain = 2}}
        stations.ANMO.channels = {BHZ = {flat_s = 0}, counts = {gain = 2}}
    """)
    assert unused_settings(policy, STATES) == []


@pytest.mark.parametrize(
    ("name", "unit", "kind", "usual"),
    [
        ("BattV_Min", "Volts", Kind.BATTERY, "V"),
        ("battery_voltage", "", Kind.BATTERY, "V"),
        ("CR1000 Battery [VDC]", "", Kind.BATTERY, "V"),
        ("vbat", "", Kind.BATTERY, "V"),
        ("battery", "%", Kind.RESTING, "%"),
        ("battery_pct", "", Kind.RESTING, "%"),
        ("Batt_Temp", "degC", Kind.TEMPERATURE, "°C"),
        ("BattV_Std", "V", Kind.BURSTING, "V"),
        ("AirTC_Avg", "", Kind.AIR_TEMPERATURE, "°C"),
        ("air_temp_F", "", Kind.AIR_TEMPERATURE, "°F"),
        ("air_temperature", "", Kind.AIR_TEMPERATURE, ""),
        ("AT (C)", "", Kind.AIR_TEMPERATURE, "°C"),
        ("temp_c", "", Kind.TEMPERATURE, "°C"),
        ("humidity", "", Kind.HUMIDITY, "%"),
        ("qc_rh_mean", "", Kind.BOOKKEEPING, ""),
        ("abs_humidity", "g/m3", Kind.OTHER, "g/m3"),
        ("BP_mbar_Avg", "mbar", Kind.AIR_PRESSURE, "hPa"),
        ("vapor_pressure", "hPa", Kind.OTHER, "hPa"),
        ("WindDir", "degrees", Kind.INTERMITTENT, "°"),
    ],
)
def test_a_channels_kind_follows_from_its_name_and_unit(name, unit, kind, usual):
    profile = Profile(channels={name: Channel(unit)})
    assert meaning_of(Series("logger", ()), profile, name)[:2] == (kind, usual)


def test_a_value_never_reads_the_same_as_the_limit_that_it_passes():
    assert [duration(each) for each in (0.05, 45, 150, 158, 3599.9, 1_920_126)] == [
        *("50 ms", "45 s", "2 min 30 s", "2 min 38 s", "1 h", "22 days")
    ]
    assert [quantity(each, "V", 11) for each in (9.1234, 10.9996, -48210.7)] == [
        *("9.12 V", "10.9996 V", "-48,211 V")
    ]
