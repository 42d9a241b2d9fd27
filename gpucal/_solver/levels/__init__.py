"""Offsets as sums of shifts that the channels of a crate, board or chip share."""
