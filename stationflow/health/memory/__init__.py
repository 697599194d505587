"""What a consumer keeps in memory about each series, and how it is measured."""
