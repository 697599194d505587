"""What sites do to their folders, done to real files and to a plain model of the rules.

The model knows nothing of paths or bytes. It keeps each file's rows and the time of its last
change, and gives each sample the value of the latest file that has it.
"""

import gzip
import io
import os
import tarfile
import time
import zipfile
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import numpy as np

from stationflow.core.batch import SECOND, Series
from tests.support import ns

START = "2024-01-01T00:00:00"
OPERATIONS = (
    *("create", "append", "correct", "withdraw", "drop", "retime", "truncate", "roll"),
    *("resend", "copy", "move", "move_and_withdraw", "gzip", "rotate", "bundle", "delete"),
)


@dataclass(eq=False)
class File:
    path: Path
    rows: dict
    """{second: [a, b]}"""
    rank: int = 0
    in_bundle: bool = False
    has_lost_rows: bool = False

    def cells(self):
        rows = self.rows.items()
        return {(at, n): v for at, row in rows for n, v in zip("ab", row, strict=True) if v}


@dataclass
class History:
    """One station's folder. Each operation changes a file that no other has since `seen`."""

    folder: Path
    files: list = field(default_factory=list)
    _lost: list = field(default_factory=list)
    """The rank and the cells of rows that went without being revised."""
    _touched: set = field(default_factory=set)
    _used: set = field(default_factory=set)
    _texts: set = field(default_factory=set)
    _withdrawn: set = field(default_factory=set)
    _numbers: count = field(default_factory=lambda: count(1))

    def play(self, operation, rng):
        free = [each for each in self.files if each not in self._touched]
        if operation != "delete":
            free = [each for each in free if not each.in_bundle]
        if operation == "create" or not free:
            self._create(rng)
        else:
            self._touched.add(file := rng.choice(free))
            getattr(self, f"_{operation}")(file, rng)

    def seen(self):
        """The watcher has looked at every file."""
        for _, cells in self._lost:
            for cell in self._withdrawn:
                cells.pop(cell, None)
        self._touched, self._withdrawn = set(), set()

    def points(self):
        held = [*self._lost, *((file.rank, file.cells()) for file in self.files)]
        tags = ("format", "csv"), ("station", self.folder.name), ("table", "met")
        return {
            (Series("logger", tags), ns(START) + second * SECOND, name): value
            for _, cells in sorted(held, key=lambda each: each[0])
            for (second, name), value in cells.items()
        }

    def paths(self):
        return sorted({file.path for file in self.files})

    def _create(self, rng):
        day, live = next(self._numbers), self.folder / "met.csv"
        path = self.folder / f"met_{np.datetime64('2020-01-01') + day}.csv"
        is_free = not any(each.path.name.removesuffix(".gz") == live.name for each in self.files)
        rows = {day * 86400 + 60 * n: self._row() for n in range(rng.randint(6, 9))}
        self._add(File(live if is_free and rng.random() < 0.5 else path, rows))

    def _append(self, file, rng):
        new = {max(file.rows) + 60 * n: self._row() for n in range(1, rng.randint(2, 4))}
        file.rows |= new
        data = _text(new).partition(b"\n")[2]
        with file.path.open("ab") as stream:
            stream.write(gzip.compress(data, mtime=0) if file.path.suffix == ".gz" else data)
        self._stamp(file)

    def _correct(self, file, rng):
        file.rows[rng.choice([*file.rows])][rng.randrange(2)] = next(self._numbers)
        self._write(file, rng)

    def _withdraw(self, file, rng, in_place=False):
        second, name = rng.choice([*file.cells()])
        file.rows[second]["ab".index(name)] = None
        self._withdrawn.add((second, name))
        self._write(file, None if in_place else rng)

    def _drop(self, file, rng):
        if len(file.rows) > 4:
            second = rng.choice([*file.rows][1:-1])
            self._withdrawn |= {cell for cell in file.cells() if cell[0] == second}
            del file.rows[second]
            self._write(file, rng)

    def _retime(self, file, rng):
        if not file.has_lost_rows:
            self._withdrawn |= {*file.cells()}
            shift = rng.choice([-3600, 3600]) + next(self._numbers) % 59 + 1
            file.rows = {second + shift: row for second, row in file.rows.items()}
            self._write(file, rng)

    def _truncate(self, file, rng):
        if len(file.rows) > 5:
            self._lose(file, [*file.rows][-2:])
            self._correct(file, rng)

    def _roll(self, file, rng):
        file.rows[max(file.rows) + 60] = self._row()
        self._lose(file, [min(file.rows)])
        self._write(file, rng)

    def _resend(self, file, rng):
        rows = {second: [*row] for second, row in file.rows.items()}
        rows[rng.choice([*rows])][0] = next(self._numbers)
        names = f"met_v{next(self._numbers)}.csv", f"resent/{file.path.name}"
        # A deleted file's near copy under its name would be that file, moved and corrected.
        names = names[:1] if self._lost else names
        self._add(File(self._free(rng.choice(names)), rows, has_lost_rows=file.has_lost_rows))

    def _copy(self, file, rng):
        rows = {second: [*row] for second, row in file.rows.items()}
        copy = File(self._free(f"backup/{file.path.name}"), rows, file.rank)
        copy.has_lost_rows = file.has_lost_rows
        copy.path.write_bytes(file.path.read_bytes())
        self.files.append(copy)
        self._touched.add(copy)

    def _move(self, file, rng):
        folder = rng.choice(["archive", "2024/01/02", "raw"])
        file.path = file.path.rename(self._free(f"{folder}/{file.path.name}"))

    def _move_and_withdraw(self, file, rng):
        self._move(file, rng)
        self._withdraw(file, rng, in_place=True)

    def _gzip(self, file, rng):
        if file.path.suffix != ".gz" and not (packed := Path(f"{file.path}.gz")).exists():
            packed.write_bytes(gzip.compress(file.path.read_bytes()))
            file.path.unlink()
            file.path = packed

    def _rotate(self, _, rng):
        """As logrotate does: by renaming, or by copying and truncating."""
        names = ["met.csv", *(f"met.csv.{n}" for n in range(1, 20))]
        by_path = {each.path: each for each in self.files}
        chain = [by_path.get(self.folder / name) for name in names]
        chain = chain[: chain.index(None)]
        if not chain or self._touched & {*chain} - {_}:
            return
        self._touched |= {*chain}
        for number, file in reversed([*enumerate(chain, 1)]):
            target = self.folder / names[number]
            if number == 1 and rng.random() < 0.5:
                target.write_bytes(file.path.read_bytes())
                os.truncate(file.path, 0)
            else:
                file.path.rename(target)
            file.path = target
        day = next(self._numbers)
        self._add(
            File(self.folder / "met.csv", {day * 86400 + 60 * n: self._row() for n in range(6)})
        )

    def _bundle(self, file, rng):
        kind, buffer = rng.choice(["zip", "tar", "tgz"]), io.BytesIO()
        if kind == "zip":
            with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as bundle:
                bundle.write(file.path, file.path.name)
        else:
            with tarfile.open(fileobj=buffer, mode="w:gz" if kind == "tgz" else "w") as bundle:
                bundle.add(file.path, file.path.name)
        (path := self.folder / f"{20200000 + next(self._numbers)}.{kind}").write_bytes(
            buffer.getvalue()
        )
        file.path.unlink()
        file.path, file.in_bundle = path, True

    def _delete(self, file, rng):
        self._lose(file, [*file.rows])
        self.files.remove(file)
        file.path.unlink()

    def _lose(self, file, seconds):
        cells = {cell: value for cell, value in file.cells().items() if cell[0] in seconds}
        self._lost.append((file.rank, cells))
        file.rows = {second: row for second, row in file.rows.items() if second not in seconds}
        file.has_lost_rows = True

    def _row(self):
        return [next(self._numbers), next(self._numbers)]

    def _free(self, name):
        path = self.folder / name
        while (plain := str(path).removesuffix(".gz")) in self._used:
            path = path.parent / "old" / path.name
        self._used.add(plain)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _add(self, file):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.files.append(file)
        self._touched.add(file)
        self._write(file)

    def _write(self, file, rng=None):
        """In place, or under a hidden name that is then renamed."""
        if _text(file.rows) in self._texts:  # By chance, which would make it a copy.
            second, name = min(file.cells())
            file.rows[second]["ab".index(name)] = next(self._numbers)
        data = _text(file.rows)
        path = file.path.with_name(".new") if rng and rng.random() < 0.5 else file.path
        path.write_bytes(gzip.compress(data, mtime=0) if file.path.suffix == ".gz" else data)
        path.rename(file.path)
        self._stamp(file)

    def _stamp(self, file):
        """Files that are written within one tick of the kernel's clock must still have an order."""
        file.rank = time.time_ns()
        self._texts.add(_text(file.rows))
        os.utime(file.path, ns=(file.rank, file.rank))


def _text(rows):
    lines = (f"{np.datetime64(START) + at}Z,{a or ''},{b or ''}\n" for at, (a, b) in rows.items())
    return ("time,a,b\n" + "".join(lines)).encode()
