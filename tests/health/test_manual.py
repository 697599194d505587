"""The manual's table and advice follow from the checks. Run as a module, this renews them."""

import re
import textwrap
from pathlib import Path

from stationflow.health.checks import CHECKS
from stationflow.health.series.kinds import quantities
from stationflow.health.verdicts.pipeline_checks import PIPELINE_CHECKS

DOCS = Path(__file__).parents[2] / "docs"


def renewed_health():
    rows = [
        f"| `{name}` | {check.severity} | {check.fails_when.removesuffix('.')} | "
        f"{', '.join(f'`{key}`' for key in check.settings.model_fields)} |\n"
        for name, check in CHECKS.items()
    ]
    table = "".join(["| Check | State | Fails when | Settings |\n|---|---|---|---|\n", *rows])
    text = (DOCS / "health.md").read_text()
    return re.sub(r"^\| Check \| State .*\n(\|.*\n)*", lambda _: table, text, flags=re.MULTILINE)


def renewed_alerts():
    parts = [(DOCS / "alerts.md").read_text().partition("\n## ")[0]]
    for check in (*CHECKS.values(), *PIPELINE_CHECKS.values()):
        summary = textwrap.fill(f"`{check.name}`: {check.fails_when.removesuffix('.')}.", 100)
        steps = (
            textwrap.fill(f"{number}. {step}", 100, subsequent_indent="   ")
            for number, step in enumerate(check.advice, 1)
        )
        parts.append("\n".join([f"## {check.title}", "", summary, "", *steps, ""]))
    return "\n".join(parts)


def renewed_ranges():
    def between(unit, low, high):
        text = f"from {low:,g}" if high == float("inf") else f"{low:,g} to {high:,g}"
        return f"{text} {unit or 'with no unit'}"

    rows = [
        f"| {each.title} | {', '.join(f'`{name}`' for name in each.examples)} | {each.kind} | "
        f"{'; '.join(between(unit, *ends) for unit, ends in each.ranges.items()) or 'none'} | "
        f"{each.source} |\n"
        for each in quantities()
    ]
    heading = "| Quantity | Names such as | Kind | Range | Why |\n|---|---|---|---|---|\n"
    return (DOCS / "quantities.md").read_text().partition("| Quantity")[0] + heading + "".join(rows)


def test_the_manual_has_every_check_as_it_is():
    advice = f"renew it with: python -m {__name__}"
    assert (DOCS / "health.md").read_text() == renewed_health(), advice
    assert (DOCS / "alerts.md").read_text() == renewed_alerts(), advice
    assert (DOCS / "quantities.md").read_text() == renewed_ranges(), advice
    assert f"| `{next(iter(CHECKS))}` |" in renewed_health()


if __name__ == "__main__":
    (DOCS / "health.md").write_text(renewed_health())
    (DOCS / "alerts.md").write_text(renewed_alerts())
    (DOCS / "quantities.md").write_text(renewed_ranges())
