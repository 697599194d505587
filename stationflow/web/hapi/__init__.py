"""HAPI 3.3, the Heliophysics API for time series, under `/hapi`."""
