"""The `[[sources]]` settings."""

from pydantic import Field

from stationflow.core.settings_base import SettingsSection


class SourceSettings(SettingsSection):
    """A place on another machine from which files are fetched."""

    name: str = Field(examples=["hut"])
    """The source's folder in the spool."""
