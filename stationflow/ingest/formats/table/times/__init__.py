"""Decides which columns hold the time, and computes each row's time."""
