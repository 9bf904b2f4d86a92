"""Checks of a user's own model against its `log_density`."""
