"""Finds the files that may have changed, by file system events and by scans."""
