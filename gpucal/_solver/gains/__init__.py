"""Gains from charges, as Δ and weights for the solver that finds offsets."""
