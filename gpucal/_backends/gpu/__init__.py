"""The back end for a CUDA device, through CuPy."""
