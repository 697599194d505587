"""The InfluxDB client: writing, reading and deleting points."""
