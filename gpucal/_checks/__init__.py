"""Judging a fit: the status of each channel, and the reasons to doubt it."""
