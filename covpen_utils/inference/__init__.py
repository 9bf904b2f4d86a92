"""Unbiased coefficients and intervals for real data. The method is in docs/own-data.md."""
