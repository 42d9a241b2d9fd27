// The loops of hits.h as CUDA kernels.
#include "gpu_worker.h"
#include "hits.h"

KERNEL(Partners)
KERNEL(UniteHits)
KERNEL(HitProduct)
KERNEL(HitProject)
KERNEL(HitSums)
KERNEL(SlopeCorrections)
KERNEL(SumSlopes)
