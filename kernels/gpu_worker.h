// A CUDA thread as the worker of a loop. cpu_worker.h says what each member is for.
// Blocks are whole warps, and any size of grid is right.
#ifndef GPUCAL_GPU_WORKER_H
#define GPUCAL_GPU_WORKER_H
#include "common.h"

struct GpuWorker {
    static constexpr int BATCH = 1, WARP = 32;
    static constexpr u32 ALL_LANES = 0xffffffffu;

    __device__ i64 number() const { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }

    // Neighbouring threads take neighbouring rows, so loads coalesce.
    template <class Body>
    __device__ __forceinline__ void batches(i64 begin, i64 end, Body body) {
        // Unrolling would spend registers that are worth more as resident threads.
#pragma unroll 1
        for (i64 n = begin + number(); n < end; n += (i64)gridDim.x * blockDim.x) body(n, 1);
    }

    template <class Body>
    __device__ __forceinline__ void each(i64 count, Body body) {
        batches(0, count, [&](i64 n, int) { body(n); });
    }

    // A thread by itself, or a whole warp.
    struct Team {
        int lane, lanes;

        __device__ double sum(double value) const {
            for (int gap = lanes / 2; gap; gap /= 2)
                value += __shfl_xor_sync(ALL_LANES, value, gap);
            return value;
        }

        __device__ double most(double value) const {
            for (int gap = lanes / 2; gap; gap /= 2)
                value = fmax(value, __shfl_xor_sync(ALL_LANES, value, gap));
            return value;
        }
    };

    // First each thread takes small events, and then each warp large ones.
    template <class Body>
    __device__ __forceinline__ void teams(const i64* starts, i64 count, Body body) {
#pragma unroll 1
        for (int lanes = 1; lanes <= WARP; lanes *= WARP) {
            const Team team = {(int)threadIdx.x % lanes, lanes};
            const i64 step = (i64)gridDim.x * blockDim.x / lanes;
#pragma unroll 1
            for (i64 event = number() / lanes; event < count; event += step)
                if ((starts[event + 1] - starts[event] < WARP) == (lanes == 1)) body(event, team);
        }
    }

    __device__ double* mine(const Table& table) const {
        return table.cells + (u32)number() % (u32)table.copies * table.size;
    }

    __device__ double add(double* sum, double value) { return atomicAdd(sum, value); }

    __device__ void add_two(double* sums, double first, double second) {
        add(sums, first);
        add(sums + 1, second);
    }

    __device__ void add(float* sum, float value) { atomicAdd(sum, value); }

    __device__ void add_four(double* sums, const float (&v)[4], const double (&factor)[4]) {
        for (int n = 0; n < 4; ++n) add(sums + n, v[n] * factor[n]);
    }

    // The reductions cost one atomic a warp. Every lane of the warp must call them.
    __device__ void total(double* sum, double value) {
        for (int gap = WARP / 2; gap; gap /= 2) value += __shfl_xor_sync(ALL_LANES, value, gap);
        if (threadIdx.x % WARP == 0) atomicAdd(sum, value);
    }

    __device__ void total_by_group(double* sums, int group, double value) {
        int leader = __shfl_sync(ALL_LANES, group, 0);
        if (group != leader && value != 0) add(sums + group, value);
        total(sums + leader, group == leader ? value : 0.0);
    }

    // The bits of numbers that are not negative order as the numbers do.
    __device__ void largest(double* most, double value) {
        for (int gap = WARP / 2; gap; gap /= 2)
            value = fmax(value, __shfl_xor_sync(ALL_LANES, value, gap));
        if (threadIdx.x % WARP == 0) atomicMax((u64*)most, (u64)__double_as_longlong(value));
    }

    template <class T>
    __device__ T load(const T* shared) {
        return __ldcv(shared);
    }

    __device__ void store(u8* shared, u8 value) { __stcg(shared, value); }

    template <class T>
    __device__ T swap_if(T* shared, T expected, T next) {
        return atomicCAS(shared, expected, next);
    }

    __device__ void count(u64* shared, u64 more) { atomicAdd(shared, more); }
    __device__ float exp(float x) { return x < -60 ? 0.0f : expf(x); }
    __device__ float log(float x) { return logf(x); }
    __device__ u32 bits(float x) { return __float_as_uint(x); }
    __device__ double infinity() { return __longlong_as_double(0x7ffll << 52); }
};

#define KERNEL(Loop)                                         \
    extern "C" __global__ void run_##Loop(const Loop args) { \
        GpuWorker worker;                                    \
        run(args, worker);                                   \
    }

#endif
