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
    *("stray", "stall", "zero", "reuse_inode"),
)
YEAR_S = 365 * 86400
FAR_AHEAD_S = 70 * YEAR_S


@dataclass(eq=False)
class File:
    path: Path
    rows: dict
    """{second: [a, b]}"""
    rank: int = 0
    in_bundle: bool = False
    lost_until: int = 0
    """New rows come after those that it has lost, or it might be an earlier version, edited."""
    unwritten: dict | None = None
    """All its rows, while a rewrite that has stalled or left a zeroed block is not finished."""

    def cells(self):
        rows = self.rows.items()
        return {
            (at, n): v for at, row in rows for n, v in zip("ab", row, strict=True) if v is not None
        }


@dataclass
class History:
    """One station's folder. Each operation changes a file that no other has since `seen`."""

    folder: Path
    has_few_values: bool = False
    """Its values are 0, 1 and 2, as a rain gauge's are. Else each is unique."""
    cuts_lines: bool = True
    files: list = field(default_factory=list)
    _neighbours: dict = field(default_factory=dict)
    """By path, the rows of other stations' files."""
    _lost: list = field(default_factory=list)
    """The rank and the cells of rows that went without being revised."""
    _touched: set = field(default_factory=set)
    _used: set = field(default_factory=set)
    _texts: set = field(default_factory=set)
    _withdrawn: list = field(default_factory=list)
    """The cells that one of the three cases removes, each with the rank of the file's version."""
    _numbers: count = field(default_factory=lambda: count(1))

    def play(self, operation, rng):
        free = [each for each in self.files if each not in self._touched]
        if operation != "delete":
            free = [each for each in free if not each.in_bundle]
        if operation == "create" or not free:
            self._create(rng)
        else:
            self._touched.add(file := rng.choice(free))
            getattr(self, f"_{'finish' if file.unwritten else operation}")(file, rng)

    def seen(self):
        """The watcher has looked at every file."""
        for rank, cells in self._lost:
            for cell in (cell for cell, latest in self._withdrawn if rank <= latest):
                cells.pop(cell, None)
        self._touched, self._withdrawn = set(), []

    def points(self):
        held = [*self._lost, *((file.rank, file.cells()) for file in self.files)]
        found = {}
        for _, cells in sorted(held, key=lambda each: each[0]):
            found |= _points(self.folder.name, cells)
        for path, rows in self._neighbours.items():
            found |= _points(path.parent.name, File(path, rows).cells())
        return found

    def unexplained(self, before, after):
        """The points that were removed though none of the three cases applies, or overwritten
        with a value that no file has."""
        far_ahead = ns(START) + FAR_AHEAD_S // 2 * SECOND
        removable = _points(self.folder.name, {cell: None for cell, _ in self._withdrawn})
        held = {item for f in self.files for item in _points(self.folder.name, f.cells()).items()}
        removed = {key for key in before.keys() - after.keys() - {*removable} if key[1] < far_ahead}
        return removed | {key for key, _ in after.items() - before.items() - held if key in before}

    def paths(self):
        return sorted({*(file.path for file in self.files), *self._neighbours})

    def _create(self, rng):
        day, live = next(self._numbers), self.folder / "met.csv"
        date = np.datetime64("2020-01-01") + day
        path = self.folder / rng.choice(["", str(date)]) / f"met_{date}.csv"
        is_free = not any(each.path.name.removesuffix(".gz") == live.name for each in self.files)
        rows = {day * 3600 + 60 * n: self._row(rng) for n in range(rng.randint(6, 9))}
        self._add(File(live if is_free and rng.random() < 0.5 else path, rows))

    def _append(self, file, rng):
        seconds = (_newest(file) + 60 * n for n in range(1, rng.randint(2, 4)))
        self._extend(file, {second: self._row(rng) for second in seconds})

    def _stray(self, file, rng):
        """A row from a clock that was reset, and one after it was set right."""
        wrong = rng.choice([-24 * YEAR_S, FAR_AHEAD_S]) + next(self._numbers)
        self._extend(file, {second: self._row(rng) for second in (wrong, _newest(file) + 60)})

    def _extend(self, file, new):
        file.rows |= new
        data = _text(new).partition(b"\n")[2]
        with file.path.open("ab") as stream:
            stream.write(gzip.compress(data, mtime=0) if file.path.suffix == ".gz" else data)
        self._stamp(file)

    def _correct(self, file, rng):
        file.rows[rng.choice([*file.rows])][rng.randrange(2)] = self._value(rng)
        self._write(file, rng)

    def _withdraw(self, file, rng, in_place=False):
        second, name = rng.choice([*file.cells()])
        file.rows[second]["ab".index(name)] = None
        self._withdrawn.append(((second, name), file.rank))
        self._write(file, None if in_place else rng)

    def _drop(self, file, rng):
        if len(file.rows) > 4 and _in_order(file):
            second = rng.choice([*file.rows][1:-1])
            self._withdrawn += [(cell, file.rank) for cell in file.cells() if cell[0] == second]
            del file.rows[second]
            self._write(file, rng)

    def _retime(self, file, rng):
        shift = rng.choice([-3600, 3600]) + next(self._numbers) % 59 + 1
        rows = {second + shift: row for second, row in file.rows.items()}
        earlier = {*file.cells(), *(cell for _, cells in self._lost for cell in cells)}
        if any((at, "ab"[row.index(None)]) in earlier for at, row in rows.items() if None in row):
            return  # A missing value would land on a stored one, and so withdraw it.
        self._lose(file, [*file.rows])
        file.rows = rows
        self._write(file, rng)

    def _stall(self, file, rng):
        """A rewrite stops part way, at a line's end or within the next line."""
        if len(file.rows) > 4 and _in_order(file):
            part = _text({max(file.rows): [1, 2]}).partition(b"\n")[2][: rng.randrange(22)]
            self._interrupt(file, [*file.rows][3:], lambda data: data + part * self.cuts_lines)

    def _zero(self, file, rng):
        """A power cut leaves NULs in place of two lines."""

        def spoil(data):
            lines = data.splitlines(keepends=True)
            return b"".join([*lines[:3], bytes(rng.choice([52, 4096])), *lines[3:]])

        # With NULs in it, a table is known only by its name.
        if len(file.rows) > 5 and _in_order(file) and file.path.suffix == ".csv":
            self._interrupt(file, [*file.rows][2:4], spoil)

    def _interrupt(self, file, seconds, spoil):
        file.unwritten = dict(file.rows)
        self._lose(file, seconds)
        file.rows[min(file.rows)][0] = next(self._numbers)
        self._write(file, None, spoil)

    def _finish(self, file, rng):
        file.rows, file.unwritten = file.unwritten, None
        self._write(file, rng)

    def _truncate(self, file, rng):
        if len(file.rows) > 5:
            self._lose(file, [*file.rows][-2:])
            self._correct(file, rng)

    def _roll(self, file, rng):
        """It gains a row and loses its first or, where that is pinned, its second."""
        file.rows[_newest(file) + 60] = self._row(rng)
        self._lose(file, [[*file.rows][rng.randrange(2)]])
        self._write(file, rng)

    def _resend(self, file, rng):
        rows = {second: [*row] for second, row in file.rows.items()}
        rows[rng.choice([*rows])][0] = self._value(rng)
        names = f"met_v{next(self._numbers)}.csv", f"resent/{file.path.name}"
        # A deleted file's near copy under its name would be that file, moved and corrected.
        names = names[:1] if self._lost else names
        self._add(File(self._free(rng.choice(names)), rows))

    def _copy(self, file, rng):
        rows = {second: [*row] for second, row in file.rows.items()}
        copy = File(self._free(f"backup/{file.path.name}"), rows, file.rank)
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
        if not chain or self._touched & {*chain} - {_} or any(each.unwritten for each in chain):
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
            File(self.folder / "met.csv", {day * 3600 + 60 * n: self._row(rng) for n in range(6)})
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

    def _reuse_inode(self, file, rng):
        """It is deleted with its folder, and another station's file of that name gets its inode."""
        if file.path.suffix != ".csv" or not _in_order(file):
            return
        rows = {at: row if self.has_few_values else self._row(rng) for at, row in file.rows.items()}
        rows[max(rows)] = self._row(rng)
        station = self.folder.with_name(f"{self.folder.name}-{len(self._neighbours)}x")
        station.mkdir()
        (hidden := file.path.rename(station / ".new")).write_bytes(_text(rows))
        if not any(file.path.parent.iterdir()) and file.path.parent != self.folder:
            file.path.parent.rmdir()
        self._neighbours[hidden.rename(station / file.path.name)] = rows
        self._lost.append((file.rank, file.cells()))
        self.files.remove(file)

    def _delete(self, file, rng):
        if max(file.rows) > FAR_AHEAD_S / 2:
            return  # That row would go when another file takes its path.
        self._lost.append((file.rank, file.cells()))
        self.files.remove(file)
        file.path.unlink()

    def _lose(self, file, seconds):
        file.lost_until = _newest(file)
        cells = {cell: value for cell, value in file.cells().items() if cell[0] in seconds}
        self._withdrawn += [(cell, file.rank) for cell in cells if cell[0] > FAR_AHEAD_S / 2]
        self._lost.append((file.rank, cells))
        file.rows = {second: row for second, row in file.rows.items() if second not in seconds}

    def _row(self, rng):
        return [self._value(rng), self._value(rng)]

    def _value(self, rng):
        return rng.choice([0, 0, 0, 1, 2]) if self.has_few_values else next(self._numbers)

    def _free(self, name):
        path = self.folder / name
        while (plain := str(path).removesuffix(".gz")) in self._used:
            path = path.parent / "old" / path.name
        self._used.add(plain)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _add(self, file):
        file.path.parent.mkdir(parents=True, exist_ok=True)
        self.files.append(file)
        self._touched.add(file)
        self._write(file)

    def _write(self, file, rng=None, spoil=lambda data: data):
        """In place, or under a hidden name that is then renamed."""
        if _text(file.rows) in self._texts:  # By chance, which would make it a copy.
            second, name = min(file.cells())
            file.rows[second]["ab".index(name)] = next(self._numbers)
        data = spoil(_text(file.rows))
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
    lines = (f"{np.datetime64(START) + at}Z,{a},{b}\n" for at, (a, b) in rows.items())
    return ("time,a,b\n" + "".join(lines)).replace("None", "").encode()


def _newest(file):
    return max(at for at in (*file.rows, file.lost_until) if abs(at) < 10 * YEAR_S)


def _in_order(file):
    return [*file.rows] == sorted(file.rows) and max(file.rows) < FAR_AHEAD_S / 2


def _points(station, cells):
    series = Series("logger", (("format", "csv"), ("station", station), ("table", "met")))
    return {(series, ns(START) + at * SECOND, name): value for (at, name), value in cells.items()}
