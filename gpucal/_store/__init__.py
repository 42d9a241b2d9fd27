"""Calibrations in files."""
