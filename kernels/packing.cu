// The loops of packing.h as CUDA kernels.
#include "gpu_worker.h"
#include "packing.h"

KERNEL(Enrol)
KERNEL(Pack)
KERNEL(Renumber)
KERNEL(Scale)
