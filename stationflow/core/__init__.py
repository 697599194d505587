"""What `ingest` and `consumers` share: the batch, its message, Kafka, errors, retries, metrics."""
