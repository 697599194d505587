"""Stored data for scientists: columns by name, frames, and netCDF files."""
