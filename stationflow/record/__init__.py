"""A station's record: its availability over time, its log, and the reports made of them."""
