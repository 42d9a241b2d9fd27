// Enough of CUDA to run kernels/*.cu on a CPU. Blocks run one after another.
// A block's threads are fibres, or with REAL_THREADS real ones, for the sanitizers to watch.
#undef _FORTIFY_SOURCE  // which forbids jumps between stacks
#include <atomic>
#include <math.h>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <thread>
#include <utility>
#include <setjmp.h>
#include <ucontext.h>

#define __global__
#define __device__

#define __forceinline__ inline

struct Coordinate { unsigned x; };
static thread_local Coordinate threadIdx;
static Coordinate blockIdx, blockDim, gridDim;

static const unsigned MOST_THREADS = 64, LANES = 32;
// Jumps, because swapcontext would make a system call each time.
static jmp_buf scheduler, fibres[MOST_THREADS];
static std::atomic<unsigned> events;  // to tell waiting from deadlock

__attribute__((noinline)) static void jump(jmp_buf from, jmp_buf to) {
    if (!_setjmp(from)) _longjmp(to, 1);
}

struct Barrier {
    std::atomic<unsigned> arrived, round;

    void wait(unsigned size) {
        unsigned mine = round.load(std::memory_order_relaxed);
        events.fetch_add(1, std::memory_order_relaxed);
        if (arrived.fetch_add(1, std::memory_order_acq_rel) + 1 == size) {
            arrived.store(0, std::memory_order_relaxed);
            round.store(mine + 1, std::memory_order_release);
            round.notify_all();
        }
#ifdef REAL_THREADS
        round.wait(mine, std::memory_order_acquire);
#else
        while (round == mine) jump(fibres[threadIdx.x], scheduler);
#endif
    }
};
static Barrier warp_barriers[MOST_THREADS / LANES];

template <class T> T __shfl_sync(unsigned, T value, unsigned lane) {
    // Two sets of slots in turn, so that one barrier a shuffle is enough.
    static T slots[2][MOST_THREADS];
    Barrier& barrier = warp_barriers[threadIdx.x / LANES];
    T* turn = slots[barrier.round.load(std::memory_order_relaxed) % 2];
    turn[threadIdx.x] = value;
    barrier.wait(LANES);
    return turn[threadIdx.x / LANES * LANES + lane];
}

template <class T> T __shfl_xor_sync(unsigned mask, T value, unsigned gap) {
    return __shfl_sync(mask, value, (threadIdx.x ^ gap) % LANES);
}

// Relaxed, as on a device: an atomic orders nothing else.
static std::atomic<unsigned long long> atomic_count;
template <class T> T atomicAdd(T* address, T value) {
    atomic_count.fetch_add(1, std::memory_order_relaxed);
    return std::atomic_ref<T>(*address).fetch_add(value, std::memory_order_relaxed);
}

static unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }

template <class T> T atomicMax(T* address, T value) {
    std::atomic_ref<T> target(*address);
    T old = target.load(std::memory_order_relaxed);
    while (old < value && !target.compare_exchange_weak(old, value, std::memory_order_relaxed)) {}
    return old;
}

template <class T> T atomicCAS(T* address, T expected, T next) {
    std::atomic_ref<T>(*address).compare_exchange_strong(expected, next, std::memory_order_relaxed);
    return expected;
}

template <class T> T __ldcv(const T* address) { return __atomic_load_n(address, __ATOMIC_RELAXED); }
template <class T> void __stcg(T* address, T value) { __atomic_store_n(address, value, __ATOMIC_RELAXED); }

extern "C" unsigned long long atomic_additions() { return atomic_count; }

static long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

static std::function<void()> body;
static bool finished[MOST_THREADS];

static void run_fibre() {
    for (;;) {
        jump(fibres[threadIdx.x], scheduler);
        body();
        finished[threadIdx.x] = true;
        ++events;
    }
}

static void start_fibre(unsigned n) {
    static char stacks[MOST_THREADS][1 << 16];
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[n], 0, sizeof stacks[n]};
    makecontext(&context, run_fibre, 0);
    threadIdx.x = n;
    if (!_setjmp(scheduler)) setcontext(&context);
}

static void run_block() {
#ifdef REAL_THREADS
    // The threads are kept, and meet this one before and after each block.
    static Barrier gate;
    static unsigned started;
    static const unsigned party = blockDim.x + 1;
    for (; started < blockDim.x; ++started)
        std::thread([n = started] {
            for (threadIdx.x = n;; gate.wait(party)) {
                gate.wait(party);
                body();
            }
        }).detach();
    gate.wait(party);
    gate.wait(party);
#else
    static unsigned started;
    while (started < blockDim.x) start_fibre(started++);
    for (unsigned n = 0; n < blockDim.x; ++n) finished[n] = false;
    for (bool waiting = true; waiting;) {
        unsigned before = events;
        waiting = false;
        for (unsigned n = 0; n < blockDim.x; ++n) {
            threadIdx.x = n;
            if (!finished[n]) jump(scheduler, fibres[n]);
            waiting |= !finished[n];
        }
        if (waiting && events == before) {
            std::fputs("emulation: some threads never reach a barrier or shuffle\n", stderr);
            std::abort();
        }
    }
#endif
}

template <class Arguments>
void launch(void (*kernel)(Arguments), unsigned blocks, unsigned threads, const void* arguments) {
    body = [=] { kernel(*static_cast<const Arguments*>(arguments)); };
    gridDim.x = blocks;
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) run_block();
}
