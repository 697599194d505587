"""One series as the checks see it: its arrivals, its channels and their kinds, its recent data."""
