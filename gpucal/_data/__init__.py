"""Pairs, calibrations, channels and clocks, as they are held in memory."""
