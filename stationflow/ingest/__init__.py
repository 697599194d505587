"""Files to batches to Kafka."""
