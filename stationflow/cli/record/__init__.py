"""The commands about a station's record: its log, its mutes, the report's totals and pruning."""
