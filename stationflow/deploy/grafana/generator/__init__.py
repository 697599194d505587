"""Generates the dashboards and alert rules that ship: `make dashboards`. Not used at run time."""
