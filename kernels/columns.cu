// The loops of columns.h as CUDA kernels.
#include "columns.h"
#include "gpu_worker.h"

KERNEL(OnCurve)
KERNEL(Within)
KERNEL(CountMarks)
KERNEL(Accumulate)
KERNEL(ListMarks)
KERNEL(Take)
KERNEL(Rank)
