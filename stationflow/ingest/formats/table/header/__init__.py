"""Finds the table in a file, names its columns, and reads what its header states."""
