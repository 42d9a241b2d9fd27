"""Simulated detectors with known offsets."""
