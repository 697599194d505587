"""netCDF 3 and 4, read by the CF conventions."""

import re
from collections.abc import Iterator
from pathlib import Path

from stationflow.core.batch import Batch
from stationflow.ingest.formats.arrays.points import left_out, table_points
from stationflow.ingest.formats.arrays.variables import ArrayOptions, counted
from stationflow.ingest.formats.common.extras import require_extra
from stationflow.ingest.formats.common.interface import Format, FormatError, Problem, Source
from stationflow.ingest.formats.netcdf.classic import check_length
from stationflow.ingest.formats.netcdf.geometry import contents_of
from stationflow.ingest.formats.netcdf.times import says_local
from stationflow.ingest.formats.netcdf.values import variables_of
from stationflow.ingest.formats.table.origin import origin_of

_CLASSIC = (b"CDF\1", b"CDF\2", b"CDF\5")
_HDF5 = b"\x89HDF\r\n\x1a\n"
# Most HDF5 files are not netCDF. Those that are have one of these attributes, or such a name.
_NETCDF_4 = re.compile(rb"_NCProperties|_Netcdf4Dimid|_Netcdf4Coordinates|_nc3_strict")
_NAME = re.compile(r".*\.(?:nc[34]?|cdf|netcdf)", re.IGNORECASE)


def _recognises(source: Source) -> bool:
    if source.head.startswith(_HDF5):
        return bool(_NAME.fullmatch(source.name) or _NETCDF_4.search(source.head))
    return source.head.startswith(_CLASSIC)


def _read(source: Source, path: Path) -> Iterator[Batch | Problem]:
    with path.open("rb") as file:
        if (start := file.read(len(_HDF5))).startswith(_CLASSIC):
            check_length(file)
        elif start != _HDF5:
            raise FormatError("not netCDF: expected the signature CDF or HDF", offset=0)
    require_extra("netCDF", "netcdf", "netCDF4", "cftime")
    import netCDF4

    origin, invalid = origin_of(source), dict[str, int]()
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        variables, unreadable = variables_of(dataset, invalid)
        options, zone = source.options(ArrayOptions), origin.options.time_zone
        contents = contents_of(variables, dataset.__dict__, options, zone)
        contents.left_out |= {} if options.variables else unreadable
        yield from table_points(contents, origin)
    clocks = {axis.name for axis in contents.axes}
    for name in (each.name for each in variables if each.name in clocks and says_local(each)):
        cause = (
            f"{name} is read as UTC, though its attributes speak of a local time: set `time_zone`"
        )
        yield from [] if zone else [Problem(cause, lost=False)]
    yield from left_out(contents)
    if invalid:
        counts = counted(invalid)
        yield Problem(f"values outside their valid range are missing: {counts}", lost=False)


FORMAT = Format(
    name="netcdf",
    recognises=_recognises,
    read_whole=_read,
    names=r".*\.nc4?",
    options=ArrayOptions,
    named_by_path=True,
)
