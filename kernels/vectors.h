// Loops over channels and unknowns. An iteration is Aim, a pass over the pairs, Close, Advance and
// Measure; its reference is gpucal/_backends/iteration.py. Each loop zeroes the totals that a later
// one adds to, and the scalars stay here too, so the host need not look after every iteration.
#ifndef GPUCAL_VECTORS_H
#define GPUCAL_VECTORS_H
#include "common.h"

// Starts each row of each copy as zero sums, followed by that row of each of the inputs.
struct Fill {
    i64 rows;
    int width;
    int count;
    const double* inputs;  // [count * rows] or null
    int copies;
    double* cells;  // [copies * rows * width]
};

LOOP void run(const Fill& args, Worker& worker) {
    int sums = args.width - args.count;
    worker.batches(0, args.copies * args.rows, [&](i64 start, int size) {
        double* cells = args.cells + start * args.width;
        for (int cell = 0; cell < size * args.width; ++cell) cells[cell] = 0;
        i64 row = start % args.rows;
        for (int k = 0; k < size; ++k, row = row + 1 < args.rows ? row + 1 : 0)
            for (int input = 0; input < args.count; ++input)
                cells[k * args.width + sums + input] = args.inputs[input * args.rows + row];
    });
}

// A cell's sum over the copies, which are left zero for the next pass.
template <class T = double>
PORTABLE double drain(const Table& table, i64 cell) {
    double total = 0;
    for (int copy = 0; copy < table.copies; ++copy) {
        T* sum = (T*)(table.cells + copy * table.size) + cell;
        total += *sum;
        *sum = 0;
    }
    return total;
}

// Adds the table's first `count` columns to `out`, one after another from `start` on.
struct Collect {
    i64 rows;
    int width;
    int count;
    Table table;  // [rows * width]
    i64 start;
    double* out;  // [start + count * rows]
};

LOOP void run(const Collect& args, Worker& worker) {
    worker.batches(0, args.rows, [&](i64 start, int size) {
        for (int sum = 0; sum < args.count; ++sum)
            for (i64 n = start; n < start + size; ++n)
                args.out[args.start + sum * args.rows + n] +=
                    drain(args.table, n * args.width + sum);
    });
}

// The order of Norms in iteration.py. Those of the last so many iterations are kept, in a ring.
enum { NORM_CURVATURE, NORM_ENERGY, NORM_HIDDEN, NORM_MEAN, NORM_STEP, NORMS };
constexpr int RING = 32, FIRST_ENERGY = NORMS * RING;
constexpr double ROUNDING = 1e-26;

// System in iteration.py, and the vectors of a running solve.
struct Solve {
    i64 size;
    i64 channels;
    i64 groups;
    const double* inverse;  // [size] or null; without it, a preconditioner has written `mean`
    const double* ridge;  // [size] or null
    const i64* group;  // [size] or null
    const double* gauge;  // [size] or null
    const double* exposure;  // [size] or null
    double* residual;  // [size]
    double* mean;  // [size]
    double* direction;  // [size]
    double* product;  // [size]
    double* correction;  // [size]
    double* centres;  // [groups]; each group's mean of the mean residuals
    double* leaks;  // [groups]; each group's sum of the product
    double* norms;  // [161]; the ring, and the first energy
    double damping;  // zero for conjugate gradients
    int single;  // whether the table holds floats
    Table table;  // sum, x
};

PORTABLE double* norms_of(const Solve& s, i64 step) { return s.norms + NORMS * (step % RING); }

// Sums by group, with one addition to memory for each run of one group.
struct GroupSum {
    double* totals;
    int group;
    double sum;

    LOOP void add(int next, double value, Worker& worker) {
        if (next != group && sum != 0) {
            worker.add(totals + group, sum);
            sum = 0;
        }
        group = next;
        sum += value;
    }

    LOOP void finish(Worker& worker) { worker.total_by_group(totals, group, sum); }
};

template <class T, class Worker>
ON_WORKER void aim(const Solve& s, double momentum, Worker& worker) {
    worker.batches(0, s.size, [&](i64 start, int size) {
        i64 end = start + size;
        for (i64 n = start; n < end; ++n) s.direction[n] = s.mean[n] + momentum * s.direction[n];
        if (s.gauge)
            for (i64 n = start; n < end; ++n) s.direction[n] -= s.centres[s.group[n]];
        for (i64 n = start; n < end; ++n) s.product[n] = s.ridge ? s.ridge[n] * s.direction[n] : 0;
        for (int copy = 0; copy < s.table.copies; ++copy) {
            T* cells = (T*)(s.table.cells + copy * s.table.size);
            for (i64 n = start; n < lesser(end, s.channels); ++n) cells[2 * n + 1] = s.direction[n];
        }
    });
}

// Mean subtraction: each unknown's mean residual, less the mean of those in its group, plus
// momentum. Steps count from one.
struct Aim {
    Solve solve;
    i64 step;
};

LOOP void run(const Aim& args, Worker& worker) {
    const Solve& s = args.solve;
    double before = args.step > 1 && !s.damping ? norms_of(s, args.step - 2)[NORM_ENERGY] : 0.0;
    double momentum = before > 0 ? norms_of(s, args.step - 1)[NORM_ENERGY] / before : 0.0;
    s.single ? aim<float>(s, momentum, worker) : aim<double>(s, momentum, worker);
    worker.each(s.groups, [&](i64 n) { s.leaks[n] = 0; });
    worker.each(NORMS, [&](i64 n) { norms_of(s, args.step)[n] = 0; });
}

// Completes the product, and sums what it would leak out of each group.
struct Close {
    Solve solve;
    i64 step;
};

LOOP void run(const Close& args, Worker& worker) {
    const Solve& s = args.solve;
    GroupSum leak = {s.leaks, 0, 0.0};
    double curvature = 0, largest = 0;
    worker.each(s.size, [&](i64 n) {
        double product = s.product[n];
        if (n < s.channels)
            product += s.single ? drain<float>(s.table, 2 * n) : drain(s.table, 2 * n);
        s.product[n] = product;
        curvature += s.direction[n] * product;
        largest = greater(largest, fabs(s.direction[n]));
        if (s.gauge) leak.add(s.group[n], product, worker);
    });
    worker.each(s.groups, [&](i64 n) { s.centres[n] = 0; });
    leak.finish(worker);
    worker.total(norms_of(s, args.step) + NORM_CURVATURE, curvature);
    worker.largest(norms_of(s, args.step) + NORM_STEP, largest);
}

// Damping: a step of the given length, or else of the best length.
struct Advance {
    Solve solve;
    i64 step;
};

LOOP void run(const Advance& args, Worker& worker) {
    const Solve& s = args.solve;
    double damping = s.damping, curvature = norms_of(s, args.step)[NORM_CURVATURE];
    double energy = norms_of(s, args.step - 1)[NORM_ENERGY];
    if (!damping && curvature > 0 && energy > ROUNDING * s.norms[FIRST_ENERGY])
        damping = energy / curvature;
    worker.batches(0, s.size, [&](i64 start, int size) {
        i64 end = start + size;
        for (i64 n = start; n < end; ++n) s.correction[n] += damping * s.direction[n];
        for (i64 n = start; n < end; ++n) s.residual[n] -= damping * s.product[n];
        if (s.gauge)
            for (i64 n = start; n < end; ++n)
                s.residual[n] += damping * s.gauge[n] * s.leaks[s.group[n]];
    });
}

// The mean residuals, their mean in each group, and their norms.
struct Measure {
    Solve solve;
    i64 step;
};

LOOP void run(const Measure& args, Worker& worker) {
    const Solve& s = args.solve;
    GroupSum centre = {s.centres, 0, 0.0};
    double energy = 0, hidden = 0, largest = 0;
    worker.each(s.size, [&](i64 n) {
        double r = s.residual[n], mean = s.inverse ? s.mean[n] = r * s.inverse[n] : s.mean[n];
        if (s.gauge) centre.add(s.group[n], s.gauge[n] * mean, worker);
        energy += r * mean;
        hidden += s.exposure ? s.exposure[n] * fabs(r) : fabs(r);
        largest = greater(largest, fabs(mean));
    });
    centre.finish(worker);
    double* norms = norms_of(s, args.step);
    worker.total(norms + NORM_ENERGY, energy);
    if (!args.step) worker.total(s.norms + FIRST_ENERGY, energy);
    worker.total(norms + NORM_HIDDEN, hidden);
    worker.largest(norms + NORM_MEAN, largest);
}

#endif
