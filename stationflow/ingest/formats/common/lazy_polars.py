"""polars, imported on first use. Every format is loaded for detection, and most never need it."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["pl"]


class _Polars:
    def __getattr__(self, name: str) -> object:
        return getattr(import_module("polars"), name)


if TYPE_CHECKING:
    import polars as pl
else:
    pl = _Polars()
