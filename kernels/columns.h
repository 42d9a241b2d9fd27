// Loops over single columns: curves, and choosing rows.
#ifndef GPUCAL_COLUMNS_H
#define GPUCAL_COLUMNS_H
#include "common.h"

// out = a curve at x + shift, or at its magnitude. The curve is constant beyond its knots,
// and has its first value at NaN.
struct OnCurve {
    i64 rows;
    Column x;  // [rows]
    Column shift;  // [rows] or null
    int magnitude;
    i64 count;
    const double* knots;  // [count]
    const double* values;  // [count]
    const double* slopes;  // [count]
    float* out;  // [rows]
};

LOOP void run(const OnCurve& args, Worker& worker) {
    double lowest = args.knots[0], highest = args.knots[args.count - 1];
    worker.batches(0, args.rows, [&](i64 start, int size) {
        double x[Worker::BATCH], spare1[Worker::BATCH], spare2[Worker::BATCH];
        const double* values = reals(args.x, start, size, spare1);
        const double* shift = reals(args.shift, start, size, spare2);
        stream<Worker::BATCH>(args.x, start, args.rows);
        stream<Worker::BATCH>(args.shift, start, args.rows);
        for (int k = 0; k < size; ++k) {
            double at = args.magnitude ? fabs(values[k] + shift[k]) : values[k] + shift[k];
            x[k] = lesser(greater(lowest, at), highest);
        }
        // Sorted rows mostly lie between the same two knots as the batch's first.
        i64 knot[Worker::BATCH];
        search(args.knots, args.count, x, 1, knot);
        double low = args.knots[knot[0]], high = args.knots[lesser(knot[0] + 1, args.count - 1)];
        int outside = 0;
        for (int k = 1; k < size; ++k) knot[k] = knot[0], outside |= (x[k] < low) | (x[k] >= high);
        if (outside) search(args.knots, args.count, x, size, knot);
        ONE_BY_ONE(k, size) {
            double rise = args.slopes[knot[k]] * (x[k] - args.knots[knot[k]]);
            args.out[start + k] = (float)(args.values[knot[k]] + rise);
        }
    });
}

// Marks the rows from `low` to `high`, or all others. NaN is in no range.
struct Within {
    i64 rows;
    Column x;  // [rows]
    double low;
    double high;
    int others;
    u8* marks;  // [rows]
};

LOOP void run(const Within& args, Worker& worker) {
    worker.batches(0, args.rows, [&](i64 start, int size) {
        double spare[Worker::BATCH];
        const double* x = reals(args.x, start, size, spare);
        for (int k = 0; k < size; ++k)
            args.marks[start + k] = (args.low <= x[k] && x[k] <= args.high) != (args.others != 0);
    });
}

// Marked rows are listed in order by cutting the rows into tiles: CountMarks, Accumulate, and
// ListMarks. After the second, before[t] is the number of marks ahead of tile t.
struct Tiles {
    i64 rows;
    const u8* marks;  // [rows]
    i64 count;
    i64* before;  // [count]
};

PORTABLE i64 tile_start(const Tiles& tiles, i64 tile) { return tiles.rows * tile / tiles.count; }

struct CountMarks {
    Tiles tiles;
};

LOOP void run(const CountMarks& args, Worker& worker) {
    worker.each(args.tiles.count, [&](i64 tile) {
        i64 count = 0, end = tile_start(args.tiles, tile + 1);
        for (i64 n = tile_start(args.tiles, tile); n < end; ++n) count += args.tiles.marks[n];
        args.tiles.before[tile] = count;
    });
}

struct Accumulate {
    Tiles tiles;
    i64* total;  // [1]
};

LOOP void run(const Accumulate& args, Worker& worker) {
    worker.each(1, [&](i64) {
        i64 total = 0;
        for (i64 tile = 0; tile < args.tiles.count; ++tile) {
            i64 count = args.tiles.before[tile];
            args.tiles.before[tile] = total;
            total += count;
        }
        *args.total = total;
    });
}

struct ListMarks {
    Tiles tiles;
    i64 total;
    i64* rows;  // [total]
};

LOOP void run(const ListMarks& args, Worker& worker) {
    worker.each(args.tiles.count, [&](i64 tile) {
        i64 at = args.tiles.before[tile];
        i64 end = tile + 1 < args.tiles.count ? args.tiles.before[tile + 1] : args.total;
        for (i64 n = tile_start(args.tiles, tile); at < end; ++n) {
            args.rows[at] = n;
            at += args.tiles.marks[n];
        }
    });
}

// out = x[rows], in the type of x.
struct Take {
    Column x;
    i64 count;
    const i64* rows;  // [count]
    Column out;  // [count]
};

template <class T>
PORTABLE void take(const Take& args, i64 n) {
    ((T*)args.out.data)[n] = ((const T*)args.x.data)[args.rows[n] * args.x.stride];
}

LOOP void run(const Take& args, Worker& worker) {
    worker.each(args.count, [&](i64 n) {
        switch (args.x.bytes) {
            case 1: return take<u8>(args, n);
            case 2: return take<u16>(args, n);
            case 4: return take<u32>(args, n);
            default: return take<u64>(args, n);
        }
    });
}

// out = how many of the rising `rows` are below each of the wanted ones.
struct Rank {
    i64 total;
    const i64* rows;  // [total]
    i64 count;
    const i64* wanted;  // [count]
    i64* out;  // [count]
};

LOOP void run(const Rank& args, Worker& worker) {
    worker.each(args.count, [&](i64 n) {
        i64 found;
        search(args.rows, args.total, args.wanted + n, 1, &found);
        args.out[n] = found + (args.total && args.rows[found] < args.wanted[n]);
    });
}

#endif
