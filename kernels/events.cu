// The loops of events.h as CUDA kernels.
#include "events.h"
#include "gpu_worker.h"

KERNEL(Descents)
KERNEL(FirstHits)
KERNEL(EventCuts)
KERNEL(Scatter)
KERNEL(CountHits)
KERNEL(WeighHits)
