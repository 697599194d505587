"""Batches to InfluxDB."""
