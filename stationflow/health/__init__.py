"""Station health: stats per window, the state of each series, and the verdict."""
