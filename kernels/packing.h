// From the columns of a table to packed pairs. The reference is gpucal/_data/clock.py.
#ifndef GPUCAL_PACKING_H
#define GPUCAL_PACKING_H
#include "common.h"

// Gives each ID a slot in the set.
struct Enrol {
    i64 rows;
    Column ids;  // [rows]
    KeySet set;
    u32* slots;  // [rows]
};

LOOP void run(const Enrol& args, Worker& worker) {
    worker.batches(0, args.rows, [&](i64 start, int size) {
        if (worker.load(args.set.count) > args.set.room) return;
        u64 spare[Worker::BATCH];
        i64 home[Worker::BATCH];
        const u64* id = integers(args.ids, start, size, spare);
        stream<Worker::BATCH>(args.ids, start, args.rows);
        ONE_BY_ONE(k, size) fetch(args.set.keys + (home[k] = home_slot(args.set, id[k])));
        for (int k = 0; k < size; ++k)
            args.slots[start + k] = (u32)insert(args.set, id[k], home[k], worker);
    });
}

struct Times {
    i64 size;
    Column t1;  // [size]
    Column t2;  // [size]
    double period;  // zero for none
    u64 whole_period;  // the same modulo 2^64, if it is a whole number; else zero
};

PORTABLE double as_real(u64 bits, const Column& column) {
    return column.kind == 'u' ? (double)bits : (double)(i64)bits;
}

// Arithmetic modulo 2^64 is exact for signed and unsigned times alike, unless it overflows.
template <int MOST>
PORTABLE void between_integers(const Times& times, i64 start, int size, double* out) {
    u64 spare1[MOST], spare2[MOST];
    const u64* t1 = integers(times.t1, start, size, spare1);
    const u64* t2 = integers(times.t2, start, size, spare2);
    for (int k = 0; k < size; ++k) {
        double rough = as_real(t1[k], times.t1) - as_real(t2[k], times.t2);
        bool fits = !((t1[k] | t2[k]) >> 63) || fabs(rough) < 0x1p62;
        out[k] = fits ? (double)(i64)(t1[k] - t2[k]) : rough;
    }
    if (!times.whole_period) return;
    for (int k = 0; k < size; ++k) {
        double turns = lesser(greater(rint(out[k] / times.period), -0x1p62), 0x1p62);
        out[k] = (double)(i64)(t1[k] - t2[k] - (u64)(i64)turns * times.whole_period);
    }
}

// A wide integer goes in as two exact floats.
template <int MOST>
PORTABLE void between_kinds(const Times& times, i64 start, int size, double* out) {
    bool swapped = times.t1.kind == 'f';
    Column whole = swapped ? times.t2 : times.t1, real = swapped ? times.t1 : times.t2;
    u64 spare[MOST];
    const u64* bits = integers(whole, start, size, spare);
    read_any_reals(real, start, size, out);
    for (int k = 0; k < size; ++k) {
        i64 low = whole.bytes < 8     ? 0
                  : whole.kind == 'u' ? (i64)(bits[k] % 4096)
                                      : (i64)bits[k] % 4096;
        double difference = (as_real(bits[k] - low, whole) - out[k]) + (double)low;
        out[k] = swapped ? -difference : difference;
    }
}

// t1 - t2 in counts; with a period, the wrap nearest to zero.
template <int MOST>
PORTABLE void differences(const Times& times, i64 start, int size, double* out) {
    int floats = (times.t1.kind == 'f') + (times.t2.kind == 'f');
    if (floats == 0) between_integers<MOST>(times, start, size, out);
    if (floats == 1) between_kinds<MOST>(times, start, size, out);
    if (floats == 2) {
        double spare1[MOST], spare2[MOST];
        const double* t1 = reals(times.t1, start, size, spare1);
        const double* t2 = reals(times.t2, start, size, spare2);
        for (int k = 0; k < size; ++k) out[k] = t1[k] - t2[k];
    }
    if (times.period != 0)
        for (int k = 0; k < size; ++k) out[k] -= times.period * rint(out[k] / times.period);
}

enum { SELF_PAIRS, NON_FINITE, BEYOND };

// Writes the channels' codes and delta from row `start` on. A row to be dropped gets a delta that
// is not finite. A key's code is codes[key], or else the key itself; keys that are not below
// `keys` are reported in counts[BEYOND], and make the result worthless.
struct Pack {
    i64 rows;
    Column key1;  // [rows]
    Column key2;  // [rows]
    u64 keys;
    const u32* codes;  // [keys] or null
    Times times;  // [rows]
    Column s12;  // [rows]
    double unit;
    i64 start;
    Index first;  // [start + rows]
    Index second;  // [start + rows]
    double* delta;  // [start + rows]
    u8* used;  // [keys]; set to one for the keys of usable pairs
    double* counts;  // [3]
};

LOOP void run(const Pack& args, Worker& worker) {
    constexpr int MOST = Worker::BATCH;
    i64 self_pairs = 0, non_finite = 0, beyond = 0;
    worker.batches(0, args.rows, [&](i64 start, int size) {
        if (beyond) return;
        u64 spare1[MOST], spare2[MOST];
        const u64* key1 = integers(args.key1, start, size, spare1);
        const u64* key2 = integers(args.key2, start, size, spare2);
        stream<MOST>(args.key1, start, args.rows);
        stream<MOST>(args.key2, start, args.rows);
        // From here on only these checked copies are read, whatever happens to the caller's array.
        u32 a[MOST], b[MOST];
        u64 largest = 0;
        for (int k = 0; k < size; ++k) {
            u64 first = key1[k], second = key2[k];
            a[k] = (u32)first, b[k] = (u32)second;
            largest = greater(largest, greater(first, second));
        }
        if ((beyond = largest >= args.keys)) return;

        double delta[MOST], spare[MOST];
        stream<MOST>(args.times.t1, start, args.rows);
        differences<MOST>(args.times, start, size, delta);
        stream<MOST>(args.times.t2, start, args.rows);
        const double* s12 = reals(args.s12, start, size, spare);
        i64 at = args.start + start;
        int dropped = 0;
        for (int k = 0; k < size; ++k) {
            double value = (delta[k] - s12[k]) * args.unit;
            args.delta[at + k] = delta[k] = value = a[k] == b[k] ? worker.infinity() : value;
            dropped |= value - value != 0;
        }
        stream<MOST>(args.s12, start, args.rows);

        u8 known = !dropped;
        ONE_BY_ONE(k, size) known &= worker.load(args.used + a[k]) & worker.load(args.used + b[k]);
        for (int k = 0; k < size && !known; ++k) {
            bool usable = delta[k] - delta[k] == 0;
            self_pairs += a[k] == b[k];
            non_finite += a[k] != b[k] && !usable;
            if (usable && !worker.load(args.used + a[k])) worker.store(args.used + a[k], 1);
            if (usable && !worker.load(args.used + b[k])) worker.store(args.used + b[k], 1);
        }
        if (args.codes) ONE_BY_ONE(k, size) a[k] = args.codes[a[k]], b[k] = args.codes[b[k]];
        for (int k = 0; k < size; ++k) set_index(args.first, at + k, a[k]);
        for (int k = 0; k < size; ++k) set_index(args.second, at + k, b[k]);
    });
    worker.total(args.counts + SELF_PAIRS, (double)self_pairs);
    worker.total(args.counts + NON_FINITE, (double)non_finite);
    worker.total(args.counts + BEYOND, (double)beyond);
}

// index = codes[index] in some of the rows.
struct Renumber {
    i64 start;
    i64 rows;
    Index index;  // [start + rows]
    i64 count;
    const u32* codes;  // [count]
};

LOOP void run(const Renumber& args, Worker& worker) {
    worker.each(args.rows, [&](i64 n) {
        i64 old = lesser((i64)index_at(args.index, args.start + n), args.count - 1);
        set_index(args.index, args.start + n, args.codes[old]);
    });
}

// out = (a - b) * times / over.
struct Scale {
    i64 rows;
    Column a;  // [rows]
    Column b;  // [rows] or null
    double times;
    double over;
    double* out;  // [rows]
};

LOOP void run(const Scale& args, Worker& worker) {
    worker.batches(0, args.rows, [&](i64 start, int size) {
        double spare1[Worker::BATCH], spare2[Worker::BATCH];
        const double* a = reals(args.a, start, size, spare1);
        const double* b = reals(args.b, start, size, spare2);
        for (int k = 0; k < size; ++k) args.out[start + k] = (a[k] - b[k]) * args.times / args.over;
    });
}

#endif
