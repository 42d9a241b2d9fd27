"""The loops over pairs and channels, written once for the CPU and for CUDA."""
