"""Local servers, Grafana's dashboards, deployment files and simulated stations."""
