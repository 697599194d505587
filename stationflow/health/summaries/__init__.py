"""Statistics of samples, as pure numpy functions that know no limits of checks."""
