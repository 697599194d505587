"""Made-up files of every format, each with the values that went into it.

Every module here is named after a format and has `make(station, values, seed) -> Sample`: a file
of noisy data, with roughly that many values, for a station of three or four capitals or digits.
"""

import pkgutil
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from stationflow.core.batch import Batch

FORMATS = [module.name for module in pkgutil.iter_modules(__path__)]


@dataclass(frozen=True)
class Sample:
    name: str
    data: bytes
    truth: list[Batch]
    """The samples, with every tag, built from the writer's arrays and never by decoding.
    Header facts and summaries under other measurements are left out."""
    companions: dict[str, bytes] = field(default_factory=dict)

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in {**self.companions, self.name: self.data}.items():
            (folder / name).write_bytes(data)
        return folder / self.name


def written(write, suffix):
    """The bytes of the file that a library writes when it is given a path."""
    with TemporaryDirectory() as folder:
        write(path := Path(folder, f"sample{suffix}"))
        return path.read_bytes()


def make(format_name, station="TST", values=2000, seed=0):
    return import_module(f"{__name__}.{format_name}").make(station, values, seed)
