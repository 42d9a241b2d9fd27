// The loop of hit_mixture.h as a CUDA kernel.
#include "gpu_worker.h"
#include "hit_mixture.h"

KERNEL(EvaluateHits)
