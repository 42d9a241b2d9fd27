"""What runs the loops of ``kernels/``: CPU threads, or a CUDA device."""
