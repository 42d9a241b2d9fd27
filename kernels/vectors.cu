// The loops of vectors.h as CUDA kernels.
#include "gpu_worker.h"
#include "vectors.h"

KERNEL(Fill)
KERNEL(Collect)
KERNEL(Aim)
KERNEL(Close)
KERNEL(Advance)
KERNEL(Measure)
