"""Back ends: the per-pair primitives that the solver is written on."""
