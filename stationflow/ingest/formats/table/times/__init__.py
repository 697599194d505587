"""Settles which columns hold the time, and gives each row its own."""
