"""Small batches, and the dead letters that they leave."""

import numpy as np

from stationflow.core.batch import SECOND, Batch


def batch(times, tags=None, **fields):
    return Batch("m", {"station": "S", **(tags or {})}, np.array(times) * SECOND, fields)


def letters(database):
    return [(letter.reason, letter.message()) for letter, _ in database.letters.pending()]
