"""What all other packages share: the batch, its message, Kafka, times, errors and metrics."""
