// The loops of passes.h as CUDA kernels.
#include "gpu_worker.h"
#include "passes.h"

KERNEL(Product)
KERNEL(SingleProduct)
KERNEL(Totals)
KERNEL(Sweep)
KERNEL(SumsByKey)
KERNEL(CellSums)
KERNEL(Project)
