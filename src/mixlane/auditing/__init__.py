"""Attackers, and the metrics that score them against the key."""
