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

    // The copy of the table that this worker adds to.
    double* mine(const Table& table) const { return table.cells + number * table.size; }

    // Adds to a cell of `mine`, or to any cell if ALONE. Returns what it held.
    double add(double* sum, double value) {
        double before = *sum;
        *sum = before + value;
        return before;
    }

    void add_two(double* sums, double first, double second) {
        typedef double Two __attribute__((vector_size(16), aligned(8)));
        *(Two*)sums += Two{first, second};
    }

    // The cells beyond the first `used` may be left with any value.
    template <int N>
    void add_all(double* sums, const double (&values)[N], [[maybe_unused]] int used = N) {
        typedef double All __attribute__((vector_size(8 * N), aligned(8)));
        *(All*)sums += *(const All*)values;
    }

    template <int N>
    void copy_all(const double* cells, double (&values)[N]) {
        typedef double All __attribute__((vector_size(8 * N), aligned(8)));
        *(All*)values = *(const All*)cells;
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

    double infinity() { return HUGE_VAL; }

    // The C library's exp and log are calls, which would keep a loop from being vectorised.
    // For x <= 0: exp x = 2^k exp r with |r| <= ln(2) / 2, by Taylor's series.
    double exp(double x) {
        double shifted = greater(x, -700.0) * 1.4426950408889634 + 0x1.8p52, k = shifted - 0x1.8p52;
        double r = (greater(x, -700.0) - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
        double coefficient = 1.0 / 39916800, sum = coefficient;  // 1 / 11!
#pragma GCC unroll 11
        for (int n = 11; n; --n) sum = sum * r + (coefficient *= n);
        double power = same_bits<double>((same_bits<u64>(shifted) + 1023) << 52);
        return x < -700 ? 0.0 : sum * power;
    }

    // For x > 0: ln x = k ln 2 + 2 artanh((m - 1) / (m + 1)), with x = 2^k m and m near one.
    double log(double x) {
        u64 bits = same_bits<u64>(x), exponent = (bits + 0x00095f6200000000ull) >> 52;
        double m = same_bits<double>(bits - ((exponent - 1023) << 52));
        double k = same_bits<double>(exponent | 0x4330000000000000ull) - (0x1p52 + 1023);
        double s = (m - 1) / (m + 1), sum = 0;
#pragma GCC unroll 8
        for (int n = 15; n > 0; n -= 2) sum = sum * (s * s) + 2.0 / n;
        return k * 0.6931471805599453 + s * sum + (x - x);  // the last passes NaN on
    }
};

#endif
