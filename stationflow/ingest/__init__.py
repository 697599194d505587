"""Watches files, decodes them into batches, and sends those to Kafka."""
