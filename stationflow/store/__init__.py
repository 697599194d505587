"""All that stationflow keeps in InfluxDB, for writers and readers alike."""
