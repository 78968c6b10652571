"""Putting attacks and metrics together, for one run, one table of messages or one capture."""
