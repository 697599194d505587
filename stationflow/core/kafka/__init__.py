"""The connection to Kafka, which watchers and consumers share."""
