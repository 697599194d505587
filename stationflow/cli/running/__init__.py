"""The commands that run the pipeline and the status page."""
