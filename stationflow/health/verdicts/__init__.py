"""Runs the checks on stored series states, and gives each station its verdict."""
