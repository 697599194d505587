"""Output, prompts, logs and signals, which all commands share."""
