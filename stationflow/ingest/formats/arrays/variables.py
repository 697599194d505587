"""A file's variables, described alike whichever library reads them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from math import prod
from operator import ior
from typing import Any

import numpy as np

from stationflow.core.batch import Column, Mask, Times
from stationflow.core.names import matches
from stationflow.ingest.formats.common.interface import FormatError
from stationflow.ingest.formats.table.cells import Indexes
from stationflow.ingest.formats.table.layout import MAX_COLUMNS

MAX_VALUES = 100_000_000
MAX_WIDTH = 32
NO_TIME = np.iinfo(np.int64).min
UNNAMED = "#"
"""The start of the name of a station that has only its number in the file."""

_NAMES_SHOWN = 40


@dataclass(frozen=True)
class ArrayOptions:
    """The `[[files]]` keys of netCDF and CDF."""

    variables: tuple[str, ...] = ()
    """Patterns for the netCDF or CDF variables to read, however wide. By default, all series."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable's description. Its values are not read until they are asked for."""

    name: str
    sizes: Mapping[str, int]
    """The length of each dimension, in their order. A text's characters are no dimension."""
    attributes: Mapping[str, Any]
    read: Callable[[], Column]
    """Gives numbers in their unit with NaN for a missing one, or objects that are text or None."""
    unit: str = ""
    is_flag: bool = False
    characters: int = 1

    @property
    def count(self) -> int:
        return prod(self.sizes.values()) * self.characters


@dataclass(frozen=True, eq=False)
class Axis:
    """The rows of a table: a time for each, and a station if the file has several."""

    name: str
    """The time variable."""
    sizes: Mapping[str, int]
    """The dimensions that the rows run through. The last runs fastest."""
    times: Times
    """`NO_TIME` where a row has none."""
    how: str
    """What the time variable counts, in words for `inspect`."""
    stations: Sequence[str] = ()
    owners: Indexes | None = None
    """The position of each row's station in `stations`."""


@dataclass
class Contents:
    """A file's series by their axis, and what else it holds."""

    axes: dict[Axis, list[Variable]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    """The reason for each variable that is not read."""
    labels: dict[str, Sequence[str]] = field(default_factory=dict)
    """The names of each dimension's places, where the file has them."""
    attributes: Mapping[str, Any] = field(default_factory=dict)
    station: str = ""
    positions: dict[str, Mapping[str, float | None]] = field(default_factory=dict)
    """Facts of `station_info`, by the station of an axis, or under "" for the whole file."""

    def add(self, variable: Variable, axis: Axis | None, options: ArrayOptions) -> None:
        """Takes a variable as a series of this axis, or notes why it is none."""
        if options.variables and not any(matches(variable.name, p) for p in options.variables):
            return
        others = [size for size in other_sizes(variable, axis).values() if size != 1]
        if axis is None:
            self.left_out[variable.name] = "not along a time"
        elif len(others) > 1 or 0 in others:
            self.left_out[variable.name] = "a grid at each time"
        elif prod(others) > (MAX_COLUMNS if options.variables else MAX_WIDTH):
            self.left_out[variable.name] = f"over {MAX_WIDTH} values at each time; see `variables`"
        else:
            self.axes.setdefault(axis, []).append(variable)


def other_sizes(variable: Variable, axis: Axis | None) -> dict[str, int]:
    """A variable's dimensions apart from those of its rows."""
    return {key: size for key, size in variable.sizes.items() if not axis or key not in axis.sizes}


def check_count(count: int, what: str) -> None:
    """Refuses a declared number of values, before anything is allocated for them."""
    if count > MAX_VALUES:
        cause = f"declares {count:,} values for {what}, more than the limit of {MAX_VALUES:,}"
        raise FormatError(f"{cause}: split the file, or choose some with `variables`")


def by_row(values: Column, sizes: Mapping[str, int], rows: Mapping[str, int]) -> Column:
    """An array with these `sizes`, rearranged as one row for each place in the dimensions `rows`.

    It is repeated along those that it lacks.
    """
    own, lacking = [*sizes], [key for key in rows if key not in sizes]
    others = {key: size for key, size in sizes.items() if key not in rows}
    values = values.reshape((*sizes.values(), *[1] * len(lacking)))
    values = values.transpose([(own + lacking).index(key) for key in (*rows, *others)])
    values = np.broadcast_to(values, (*rows.values(), *others.values()))
    return values.reshape(prod(rows.values()), prod(others.values()))


def numbers_in(attribute: object, like: np.dtype[Any] | None = None) -> Column:
    """An attribute's numbers, also where they are written as text or wider than their variable."""
    numbers = np.ravel(np.asarray(() if attribute is None else attribute))
    if numbers.dtype.kind not in "iuf":
        try:
            words = text_of(attribute).replace(",", " ").split()
            numbers = np.array([word.removesuffix("f") for word in words], np.float64)
        except ValueError:
            return np.empty(0)
    if like is not None and like.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(like)
    return numbers


def text_of(attribute: object) -> str:
    if attribute is not None and not isinstance(attribute, str):
        attribute = " ".join(map(str, np.ravel(np.asarray(attribute, object))))
    return (attribute or "").replace("\0", "").strip()


def as_texts(values: Column) -> Column:
    texts = [text.partition("\0")[0].strip() or None for text in values.ravel().tolist()]
    return np.array(texts, object).reshape(values.shape)


def among(values: Column, fills: Iterable[float]) -> Mask:
    masks = [values == fill for fill in {each for each in fills if each == each}]
    return reduce(ior, masks) if masks else np.zeros(values.shape, bool)


def blanked(values: Column, missing: Mask) -> Column:
    """The values with NaN where they are missing. The array given may be changed."""
    if not missing.any():
        return values
    values = values.astype(
        values.dtype if values.dtype.kind == "f" else np.float64, copy=not values.flags.writeable
    )
    values[missing] = np.nan
    return values


def listed(names: Iterable[str]) -> str:
    first, more = (names := [*names])[:_NAMES_SHOWN], len(names) - _NAMES_SHOWN
    return ", ".join(first) + f" and {more:,} more" * (more > 0)


def counted(counts: Mapping[str, int]) -> str:
    return listed(f"{count:,} of {name}" for name, count in counts.items())
