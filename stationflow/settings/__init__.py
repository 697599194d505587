"""The settings: their shape, where they come from, and the commented sample file."""
