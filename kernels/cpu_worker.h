// A CPU thread as the worker of a loop.
#ifndef GPUCAL_CPU_WORKER_H
#define GPUCAL_CPU_WORKER_H
#include <math.h>
#include <string.h>

#include "common.h"

template <class To, class From>
inline To same_bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

template <class T, int N>
struct VectorOf {
    typedef T Type __attribute__((vector_size(sizeof(T) * N), aligned(sizeof(T))));
};

template <class T, int N>
using Vector = typename VectorOf<T, N>::Type;

// Reductions wait here until the threads are joined, and are then applied in a fixed order.
struct Reductions {
    struct {
        double* target;
        double value;
        bool is_sum;
    } waiting[8];
    int count = 0;

    void apply() const {
        for (int n = 0; n < count; ++n) {
            auto [target, value, is_sum] = waiting[n];
            *target = is_sum ? *target + value : greater(*target, value);
        }
    }
};

// A worker that is ALONE needs no atomic instructions.
template <bool ALONE>
struct CpuWorker {
    static constexpr int BATCH = 64;
    int number, threads;
    Reductions* reductions;

    // Calls body(start, size) for this worker's share of the rows, at most BATCH at a time.
    template <class Body>
    void batches(i64 begin, i64 end, Body body) {
        i64 last = begin + (end - begin) * (number + 1) / threads;
        for (i64 n = begin + (end - begin) * number / threads; n < last; n += BATCH)
            body(n, (int)lesser<i64>(BATCH, last - n));
    }

    // Calls body(n) for this worker's share of the rows.
    template <class Body>
    void each(i64 count, Body body) {
        i64 last = count * (number + 1) / threads;
        for (i64 n = count * number / threads; n < last; ++n) body(n);
    }

    // Those who work on one event together: each takes every `lanes`-th hit from `lane` on. Every
    // member must call the reductions, and gets their result.
    struct Team {
        static constexpr int lane = 0, lanes = 1;
        double sum(double value) const { return value; }
        double most(double value) const { return value; }
    };

    // Calls body(event, team) for this worker's share of the events, whose rows begin at `starts`.
    template <class Body>
    void teams(const i64* starts, i64 count, Body body) {
        auto first_of = [&](int n) {
            return count_below(starts, count, starts[count] * n / threads);
        };
        for (i64 event = first_of(number), last = first_of(number + 1); event < last; ++event)
            body(event, Team{});
    }

    // The copy of the table that this worker adds to.
    double* mine(const Table& table) const { return table.cells + number * table.size; }

    // Adds to a cell of `mine`, or to any cell if ALONE. Returns what it held.
    double add(double* sum, double value) {
        double before = *sum;
        *sum = before + value;
        return before;
    }

    void add_two(double* sums, double first, double second) {
        *(Vector<double, 2>*)sums += Vector<double, 2>{first, second};
    }

    void add(float* sum, float value) { *sum += value; }

    void add_four(double* sums, const float (&v)[4], const double (&factor)[4]) {
        *(Vector<double, 4>*)sums += Vector<double, 4>{v[0], v[1], v[2], v[3]} *
                                     Vector<double, 4>{factor[0], factor[1], factor[2], factor[3]};
    }

    // Reductions over all workers, each called once at the end of a loop.
    void total(double* sum, double value) { wait(sum, value, true); }
    void total_by_group(double* sums, int group, double value) { total(sums + group, value); }
    void largest(double* most, double value) { wait(most, value, false); }
    void wait(double* target, double value, bool is_sum) {
        reductions->waiting[reductions->count++] = {target, value, is_sum};
    }

    // Integers that all workers share.
    template <class T>
    T load(const T* shared) {
        return ALONE ? *shared : __atomic_load_n(shared, __ATOMIC_RELAXED);
    }

    void store(u8* shared, u8 value) { __atomic_store_n(shared, value, __ATOMIC_RELAXED); }

    // Stores `next` if it finds `expected`. Returns what it found.
    template <class T>
    T swap_if(T* shared, T expected, T next) {
        if (!ALONE) return __sync_val_compare_and_swap(shared, expected, next);
        T found = *shared;
        if (found == expected) *shared = next;
        return found;
    }

    void count(u64* shared, u64 more) {
        if (ALONE)
            *shared += more;
        else
            __atomic_fetch_add(shared, more, __ATOMIC_RELAXED);
    }

    u32 bits(float x) { return same_bits<u32>(x); }
    double infinity() { return HUGE_VAL; }

    // The C library's exp and log are calls, which would keep a loop from being vectorised.
    // For x <= 0: exp x = 2^k exp r with |r| <= ln(2) / 2, by Taylor's series. Zero below -60.
    float exp(float x) {
        float shifted = greater(x, -60.0f) * 1.442695f + 0x1.8p23f, k = shifted - 0x1.8p23f;
        float r = (greater(x, -60.0f) - k * 0x1.62e4p-1f) - k * 0x1.7f7d1cp-20f;
        float coefficient = 1.0f / 5040, sum = coefficient;  // 1 / 7!
#pragma GCC unroll 7
        for (int n = 7; n; --n) sum = sum * r + (coefficient *= n);
        float power = same_bits<float>((same_bits<u32>(shifted) + 127) << 23);
        return x < -60 ? 0.0f : sum * power;
    }

    // For x > 0: ln x = k ln 2 + 2 artanh((m - 1) / (m + 1)), with x = 2^k m and m near one.
    float log(float x) {
        u32 exponent = (bits(x) + 0x004afb0du) >> 23;
        float m = same_bits<float>(bits(x) - ((exponent - 127) << 23));
        float s = (m - 1) / (m + 1), sum = 0;
#pragma GCC unroll 4
        for (int n = 7; n > 0; n -= 2) sum = sum * (s * s) + 2.0f / n;
        return ((int)exponent - 127) * 0.6931472f + s * sum + (x - x);  // the last passes NaN on
    }
};

#endif
