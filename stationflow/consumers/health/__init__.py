"""Station health: figures per window, the state of each series, and the verdict."""
