"""Simulated situations that real detectors meet, for the tests and benchmarks/situations.py."""
