"""The back end that runs the loops of ``kernels/``, on CPU threads or on a GPU."""
