// The loops on CPU threads, as a library for ctypes. It knows nothing of Python.
#include <thread>
#include <vector>

#include "cpu_worker.h"

// These need the C library's declarations first.
#include "columns.h"
#include "events.h"
#include "graph.h"
#include "hit_mixture.h"
#include "hits.h"
#include "mixture.h"
#include "packing.h"
#include "passes.h"
#include "vectors.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// One worker's share, compiled for one set of instructions. Arguments are copied, so that the
// compiler knows that no store changes them.
#define SHARE(name, ...)                                                                \
    template <class Loop, class Worker>                                                 \
    __attribute__((flatten, ##__VA_ARGS__)) void name(const Loop args, Worker worker) { \
        run(args, worker);                                                              \
    }

SHARE(baseline)
#ifdef __x86_64__
SHARE(avx2, target("avx2,fma"))
SHARE(avx512, target("avx2,fma,avx512f,avx512dq,avx512bw,avx512vl"))
#endif

// The widest instructions here: 0 for the platform's baseline, 1 for AVX2 and 2 for AVX-512.
EXPORT int vector_level() {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"));
#else
    return 0;
#endif
}

// Of the sources, by which Python knows that their layouts are this library's.
EXPORT u32 source_checksum() { return SOURCE_CHECKSUM; }

template <class Loop, int WIDEST>
void in_threads(const Loop& args, int threads, [[maybe_unused]] int level) {
    auto share = baseline<Loop, CpuWorker<false>>;
#ifdef __x86_64__
    if constexpr (WIDEST >= 1) share = level >= 1 ? avx2<Loop, CpuWorker<false>> : share;
    if constexpr (WIDEST >= 2) share = level >= 2 ? avx512<Loop, CpuWorker<false>> : share;
#endif
    std::vector<Reductions> reductions(threads);
    auto work = [&](int number) { share(args, {number, threads, &reductions[number]}); };
    std::vector<std::thread> others;
    for (int number = 1; number < threads; ++number) {
        try {
            others.emplace_back(work, number);
        } catch (const std::exception&) {  // the system allows no more threads
            work(number);
        }
    }
    work(0);
    for (std::thread& other : others) other.join();
    for (const Reductions& some : reductions) some.apply();
}

template <class Loop>
void alone(const Loop& args) {
    Reductions reductions;
    baseline(args, CpuWorker<true>{0, 1, &reductions});
    reductions.apply();
}

#define ENTRY(Loop)                                                        \
    EXPORT void run_##Loop(const Loop* args, [[maybe_unused]] int threads, \
                           [[maybe_unused]] int level)
// With the widest `vector_level` that pays. AVX-512 slows a loop that is mostly scattered sums.
#define THREADED(Loop, widest) \
    ENTRY(Loop) { in_threads<Loop, widest>(*args, threads, level); }
// For loops that add to cells of which there is one copy.
#define ALONE(Loop) \
    ENTRY(Loop) { alone(*args); }

THREADED(Advance, 1)
THREADED(Aim, 1)
THREADED(CellSums, 1)
THREADED(Collect, 0)
THREADED(CountMarks, 0)
THREADED(Counts, 0)
THREADED(Descents, 0)
THREADED(Draw, 2)
THREADED(Enrol, 0)
THREADED(Evaluate, 2)
THREADED(EvaluateHits, 1)
THREADED(EventCuts, 0)
THREADED(Fill, 0)
THREADED(HitProduct, 1)
THREADED(HitProject, 0)
THREADED(HitSums, 1)
THREADED(ListMarks, 0)
THREADED(Merge, 1)
THREADED(OnCurve, 2)
THREADED(OnLinks, 0)
THREADED(Pack, 2)
THREADED(Partners, 0)
THREADED(Product, 1)
THREADED(Project, 1)
THREADED(Rank, 0)
THREADED(Renumber, 0)
THREADED(Scale, 0)
THREADED(SingleProduct, 1)
THREADED(SlopeCorrections, 0)
THREADED(SumSlopes, 0)
THREADED(SumsByKey, 1)
THREADED(Sweep, 1)
THREADED(Take, 0)
THREADED(Tally, 0)
THREADED(Thin, 0)
THREADED(Totals, 1)
THREADED(Unite, 0)
THREADED(UniteHits, 0)
THREADED(Within, 0)

ALONE(Accumulate)
ALONE(Close)
ALONE(CountHits)
ALONE(FirstHits)
ALONE(Measure)
ALONE(Scatter)
ALONE(WeighHits)
