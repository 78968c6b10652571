"""Applying a scheme to a whole trace, and storing the result."""
