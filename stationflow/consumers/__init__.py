"""Messages to InfluxDB, and the station health that follows from them."""
