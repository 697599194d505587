"""A channel as the checks see it: its name, kind and unit, and the limits that apply to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

from stationflow.core.profile import Channel
from stationflow.core.settings_base import SettingsSection
from stationflow.health.series.kinds import Kind

Section = TypeVar("Section", bound=SettingsSection)


@dataclass(frozen=True)
class ChannelPolicy:
    """One channel, with the limits that its format and the settings give it."""

    field: str
    """The field's name, or "" for a series as a whole."""
    name: str
    """The name that people use: the field, or a seismic channel's code."""
    kind: Kind
    unit: str
    possible: Sequence[float]
    """The lowest and the highest value that its quantity can have, if that is known."""
    channel: Channel
    all_limits: SettingsSection
    given: frozenset[str]
    """The limits that the settings give. A check may have a default by kind for the others."""
    specific: frozenset[str]
    """Those of `given` that were set for this channel by its name or a pattern."""
    is_compared: bool = False
    """Whether the settings compare any channel with another. Each then keeps its daily means."""

    def limits(self, section: type[Section]) -> Section:
        """The limits that one check declares."""
        return cast(Section, self.all_limits)


Policies = Callable[[str], ChannelPolicy]
"""The policy of each field of one series."""
