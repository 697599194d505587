"""Running it: local servers, Grafana as code, deployment files, simulated stations."""
