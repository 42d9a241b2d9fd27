// The loops of mixture.h as CUDA kernels.
#include "gpu_worker.h"
#include "mixture.h"

KERNEL(Evaluate)
