"""Retention: removes old samples and status points, and keeps what reports need of them."""
