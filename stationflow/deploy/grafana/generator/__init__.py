"""Generates the dashboards and alert rules that ship. Run `python -m grafana` after a change."""
