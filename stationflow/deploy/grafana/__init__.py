"""The dashboards and alert rules that ship, and the files that put them into a Grafana."""
