// The loops of graph.h as CUDA kernels.
#include "gpu_worker.h"
#include "graph.h"

KERNEL(Counts)
KERNEL(Unite)
KERNEL(Merge)
KERNEL(Tally)
KERNEL(OnLinks)
KERNEL(Draw)
KERNEL(Thin)
