"""Dead letters: what InfluxDB refused, kept with the reason for a replay."""
