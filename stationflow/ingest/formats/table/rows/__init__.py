"""Streams the lines under the header into batches."""
