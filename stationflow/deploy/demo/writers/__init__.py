"""Arrays to the bytes of real formats, for simulated stations."""
