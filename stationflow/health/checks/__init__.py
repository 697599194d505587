"""The checks, one module each.

The settings, the flags in `station_status`, Grafana's rules and the manual follow from `CHECKS`.
"""

from stationflow.health.checks import (
    clipping,
    clock_fault,
    dead,
    delta_f_drift,
    flat,
    jump,
    late,
    low_availability,
    out_of_range,
    rate_change,
    silent,
    spikes,
    step,
    storm,
    unusual,
)
from stationflow.health.checks.base import Check

_WORST_FIRST = (
    silent,
    clipping,
    flat,
    dead,
    out_of_range,
    spikes,
    step,
    jump,
    unusual,
    low_availability,
    late,
    rate_change,
    clock_fault,
    delta_f_drift,
    storm,
)
CHECKS: dict[str, Check] = {module.CHECK.name: module.CHECK for module in _WORST_FIRST}
