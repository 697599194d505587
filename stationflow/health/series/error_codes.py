"""The values that loggers write in place of a reading that failed."""

import numpy as np

from stationflow.core.batch import Mask
from stationflow.core.segments import Floats
from stationflow.health.series.channel import ChannelPolicy

CODES = np.array([-99999, -9999, -7999, -6999, -999.9, -999, -99.9, -99, 6999, 7999, 9999, 99999])
# A value is a reading, and no code, if the channel has others within this share of it.
_NEAR = 0.25


def code_places(values: Floats, channel: ChannelPolicy) -> Mask:
    """Which of a table column's values equal a code, before the channel's calibration."""
    codes = CODES * channel.channel.gain + channel.channel.offset
    return np.asarray((values[:, None] == codes).any(axis=1))


def are_codes(values: Floats, channel: ChannelPolicy, usual: Floats) -> Mask:
    """Which values are error codes. `usual` has further values that the channel has had.

    A conductivity may pass through 7999, and a signal strength may rest at -99. So a code counts
    only if it is impossible for the quantity, or lies far from all the channel's other values.
    """
    found = code_places(values, channel)
    if not found.any():
        return found
    others = np.append(values[~found], usual[~code_places(usual, channel)])
    low, high = channel.possible or (-np.inf, np.inf)
    for code in np.unique(values[found]):
        reach = _NEAR * abs(code - channel.channel.offset)
        is_among = len(others) and others.min() - reach < code < others.max() + reach
        if is_among and low <= code <= high:
            found &= values != code
    return found


def as_in_file(code: float, channel: ChannelPolicy) -> float:
    return round((code - channel.channel.offset) / channel.channel.gain, 1)
