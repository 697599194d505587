"""The interval between records, learnt from their times."""

import numpy as np

from stationflow.core.batch import Times

_PAUSES_USED = 60


def learnt_interval(times: Times) -> float:
    """The present interval or, for irregular records, the longest recent pause. 0 if unknown."""
    pauses = np.diff(times[-_PAUSES_USED - 1 :])
    if not len(pauses):
        return 0.0
    if len(pauses) >= 4 and np.ptp(pauses[-4:]) <= 0.1 * pauses[-1]:
        pauses = pauses[-4:]
    elif not is_regular(pauses):
        return float(pauses.max())
    return float(np.sort(pauses)[(len(pauses) - 1) // 2])


def is_regular(pauses: Times) -> bool:
    """Whether most pauses are alike, or are whole multiples of a common one, as after losses."""
    # A schedule such as 10 and 50 minutes in turn has no interval, and loses nothing.
    if (
        len(pauses) >= 6
        and np.mean(pauses[2:] == pauses[:-2]) - np.mean(pauses[1:] == pauses[:-1]) > 0.6
    ):
        return False
    ordered = np.sort(pauses)
    median, shortest = ordered[(len(pauses) - 1) // 2], ordered[len(pauses) // 5]
    multiples = pauses / shortest
    return bool(
        np.mean(np.abs(pauses - median) <= median / 4) >= 0.6
        or np.mean(np.abs(multiples - np.maximum(multiples.round(), 1)) <= 0.05) >= 0.9
    )
