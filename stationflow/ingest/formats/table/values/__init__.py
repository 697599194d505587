"""Types the cells: numbers, text, and no value."""
