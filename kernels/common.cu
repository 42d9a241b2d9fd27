// Shared by pairs.cu and vectors.cu, which the back end appends to this file.
// NVRTC has no standard headers, hence the plain types. Blocks are whole warps.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#define WARP 32
#define ALL_LANES 0xffffffffu

__device__ inline i64 thread_number() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

// Neighbouring threads take neighbouring rows, so loads coalesce. Any grid size is right.
#define FOR_EACH(n, count) \
    for (i64 n = thread_number(); n < (count); n += (i64)gridDim.x * blockDim.x)

// With few channels, atomics on one vector would queue. Threads spread over `copies` of it.
__device__ inline double* own_copy(double* sums, int copies, i64 size) {
    return sums + (u32)thread_number() % (u32)copies * size;
}

// The sum over the copies, which are left zero for the next pass.
__device__ inline double drain(double* sums, int copies, i64 size, i64 n) {
    double total = 0;
    for (int copy = 0; copy < copies; ++copy) {
        total += sums[copy * size + n];
        sums[copy * size + n] = 0;
    }
    return total;
}

// The reductions below cost one atomic a warp. Every lane of the warp must call them.
__device__ inline void reduce_sum(double* total, double value) {
    for (int gap = WARP / 2; gap; gap /= 2) value += __shfl_xor_sync(ALL_LANES, value, gap);
    if (threadIdx.x % WARP == 0) atomicAdd(total, value);
}

// For values that are not negative, whose bits order as they do.
__device__ inline void reduce_max(double* largest, double value) {
    for (int gap = WARP / 2; gap; gap /= 2)
        value = fmax(value, __shfl_xor_sync(ALL_LANES, value, gap));
    if (threadIdx.x % WARP == 0) atomicMax((u64*)largest, (u64)__double_as_longlong(value));
}

// Sums by group. A thread adds up while its group stays the same, and so does its warp.
struct GroupSum {
    double* totals;
    int group;
    double sum;

    __device__ void add(int next, double value) {
        if (next != group && sum != 0) {
            atomicAdd(totals + group, sum);
            sum = 0;
        }
        group = next;
        sum += value;
    }

    __device__ void finish() {
        int leader = __shfl_sync(ALL_LANES, group, 0);
        if (group != leader && sum != 0) atomicAdd(totals + group, sum);
        reduce_sum(totals + leader, group == leader ? sum : 0.0);
    }
};
