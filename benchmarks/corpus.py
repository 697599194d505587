"""Noisy files of one format, at the sizes that real ones have."""

import os
from dataclasses import dataclass
from pathlib import Path

from stationflow.core.batch import Batch, count_values
from tests import samples

VALUES_PER_FILE = {
    "iaf": 182_000,  # A month.
    "ice9": 691_200,  # A day of eight channels.
    "ice_plasma": 129_600,  # An hour.
    "icebridge": 2_000_000,  # A flight.
    "iowa": 1_536_000,  # A minute at 10 kHz.
}


@dataclass(frozen=True)
class Corpus:
    folder: Path
    truth: list[Batch]

    @property
    def measurement(self) -> str:
        return self.truth[0].measurement

    @property
    def values(self) -> int:
        return sum(map(count_values, self.truth))

    def land_in(self, folder: Path) -> None:
        """Links every file into `folder` at once, as moving a finished download would."""
        staging = folder.with_name("staging")
        for path in self.folder.glob("*/*"):
            (staging / path.parent.name).mkdir(parents=True, exist_ok=True)
            os.link(path, staging / path.parent.name / path.name)
        staging.rename(folder / self.folder.name)


def make_corpus(root: Path, name: str, values: int) -> Corpus:
    corpus, seen = Corpus(root / f"{name}-{values}", []), set()
    number = total = 0
    while total < values:
        number += 1
        sample = samples.make(name, f"{number:03}", min(values, VALUES_PER_FILE[name]), number)
        identity = sample.truth[0].series, sample.truth[0].times[0]
        if identity not in seen:
            seen.add(identity)
            sample.write(corpus.folder / str(number))
            corpus.truth.extend(sample.truth)
            total += sum(map(count_values, sample.truth))
    return corpus
