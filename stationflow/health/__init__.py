"""Station health: summaries of windows, the state of each series, and verdicts."""
