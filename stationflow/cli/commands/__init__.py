"""Each command's arguments and help. The work is imported only when the command runs."""
