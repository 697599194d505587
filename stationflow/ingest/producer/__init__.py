"""Sends the changes in rounds, with backpressure, to Kafka or straight to the sink."""
