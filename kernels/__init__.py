"""CUDA sources, compiled by NVRTC on first use."""
