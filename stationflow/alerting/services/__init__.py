"""The kinds of receiver: those that take messages, pagers, and Alertmanager."""
