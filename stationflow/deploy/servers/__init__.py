"""Kafka, InfluxDB and Grafana as child processes on loopback, without Docker and without root."""
