"""Plots: their time range, their data from InfluxDB, and their SVG geometry."""
