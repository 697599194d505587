"""Reads a file through its format, and resumes when it has grown."""
