"""Replays real records with no settings, and scores the incidents against their labelled faults.

Usage: python -m benchmarks.labelled
"""

import json
from collections import Counter, defaultdict

import stationflow
from stationflow.cli.backtest.replay import Replay
from stationflow.core.batch import DAY, HOUR
from stationflow.core.times import parse_time
from stationflow.health.checks import CHECKS
from stationflow.health.policy import HealthPolicy
from tests.support import REAL_DATA

FOLDER = REAL_DATA.with_name("labelled")
OF_VALUES = {"flat", *(name for name, check in CHECKS.items() if check.is_of_values)}
NEVER_FALSE = {"silent", "low_availability", "storm"}


def alarms_in(path):
    """By check and time of detection, the channels that began to fail."""
    batches = stationflow.read(path, on_problem=lambda problem: None)
    replay, alarms = Replay(batches, DAY, HealthPolicy()), defaultdict(set)
    for period in replay.periods:
        replay.play(period)
    for incident in replay.incidents:
        for span in incident.spans:
            alarms[incident.check, span.detected].add(span.field)
    return alarms


def periods(labels):
    return [(e["channel"], *(parse_time(key, e[key]) for key in ("start", "end"))) for e in labels]


def tally(record):
    alarms, faults = alarms_in(FOLDER / record["file"]), periods(record["faults"])
    excuses, counts = faults + periods(record["unscored"]), Counter(months=record["good_months"])
    for (check, at), channels in alarms.items():
        # A label excuses an alarm if it touches that delivery, or the seven hours before it.
        excused = {name for name, start, end in excuses if start < at <= end + DAY + 7 * HOUR}
        named = channels - {""} or set(record["channels"])
        counts["false"] += check not in NEVER_FALSE and len(named & excused) < len(named) / 2
    for name, start, end in faults:
        own = (at for (check, at), names in alarms.items() if check in OF_VALUES and name in names)
        is_caught = any(start < at <= end + DAY + HOUR for at in own)
        for group in ("all", "long")[: 1 + (end - start >= DAY)]:
            counts[group] += 1
            counts[f"{group} caught"] += is_caught
    return counts


def tallies(names=()):
    records = json.loads((FOLDER / "labels.json").read_text())
    return {name: tally(records[name]) for name in names or records}


def main():
    found = tallies()
    print("| Record | Caught | Of a day or more | False alarms a month |\n|---|---|---|---|")
    for name, each in (found | {"All": sum(found.values(), Counter())}).items():
        caught = (f"{each[f'{group} caught']} of {each[group]}" for group in ("all", "long"))
        print(f"| {name} | {' | '.join(caught)} | {each['false'] / each['months']:.2f} |")


if __name__ == "__main__":
    main()
