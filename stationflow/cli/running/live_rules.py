"""Gives a running watcher the calibrations of reloaded settings."""

from dataclasses import replace

from stationflow.ingest.run import IngestJob
from stationflow.settings.model import Settings


class LiveRules:
    """The `[[files]]` rules that the watcher started with, and the newest calibrations."""

    def __init__(self, settings: Settings) -> None:
        self._rules = settings.rules()

    def apply(self, new: Settings) -> None:
        rules = replace(new.rules(), files=self._rules.files)
        if rules != self._rules:
            self._rules = rules

    def for_job(self, job: IngestJob) -> IngestJob:
        """The job with the present rules. It is outdated as soon as they change."""
        rules = self._rules
        return replace(job, rules=rules, is_outdated=lambda: self._rules is not rules)
