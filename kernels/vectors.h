// Loops over channels and unknowns. An iteration is Aim, a pass over the pairs, Close and Advance;
// its reference is gpucal/_backends/iteration.py. Each step zeroes the totals that a later one
// adds to, so an iteration needs no other launch.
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
PORTABLE double drain(const Table& table, i64 cell) {
    double total = 0;
    for (int copy = 0; copy < table.copies; ++copy) {
        total += table.cells[copy * table.size + cell];
        table.cells[copy * table.size + cell] = 0;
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
    worker.each(args.rows, [&](i64 n) {
        for (int sum = 0; sum < args.count; ++sum)
            args.out[args.start + sum * args.rows + n] += drain(args.table, n * args.width + sum);
    });
}

// The order of Norms in iteration.py.
enum { NORM_CURVATURE, NORM_ENERGY, NORM_HIDDEN, NORM_MEAN, NORM_STEP, NORMS };

// System in iteration.py, and the vectors of a running solve.
struct Solve {
    i64 size;
    i64 channels;
    i64 groups;
    const double* inverse;  // [size]
    const double* ridge;  // [size]
    const int* group;  // [size]
    const double* gauge;  // [size]
    const double* exposure;  // [size]
    double* residual;  // [size]
    double* direction;  // [size]
    double* product;  // [size]
    double* correction;  // [size]
    double* centres;  // [groups]; each group's mean of the mean residuals
    double* leaks;  // [groups]; each group's sum of the product
    double* norms;  // [5]
    Table table;  // [channels * 2]; sum, x
};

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

// Mean subtraction: each unknown's mean residual, less the mean of those in its group.
struct Aim {
    Solve solve;
    double momentum;
};

LOOP void run(const Aim& args, Worker& worker) {
    const Solve& s = args.solve;
    worker.each(s.size, [&](i64 n) {
        double mean = s.residual[n] * s.inverse[n] - s.centres[s.group[n]];
        double direction = s.direction[n] = mean + args.momentum * s.direction[n];
        s.product[n] = s.ridge[n] * direction;
        if (n < s.channels)
            for (int copy = 0; copy < s.table.copies; ++copy)
                s.table.cells[copy * s.table.size + 2 * n + 1] = direction;
    });
    worker.each(s.groups, [&](i64 n) { s.leaks[n] = 0; });
    worker.each(NORMS, [&](i64 n) { s.norms[n] = 0; });
}

// Completes the product, and sums what it would leak out of each group.
struct Close {
    Solve solve;
};

LOOP void run(const Close& args, Worker& worker) {
    const Solve& s = args.solve;
    GroupSum leak = {s.leaks, 0, 0.0};
    double curvature = 0;
    worker.each(s.size, [&](i64 n) {
        double product = s.product[n] += n < s.channels ? drain(s.table, 2 * n) : 0.0;
        curvature += s.direction[n] * product;
        leak.add(s.group[n], product, worker);
    });
    worker.each(s.groups, [&](i64 n) { s.centres[n] = 0; });
    leak.finish(worker);
    worker.total(s.norms + NORM_CURVATURE, curvature);
}

// Damping: a step of the given length or, if that is negative, of the best length.
struct Advance {
    Solve solve;
    double damping;
    double energy;
};

LOOP void run(const Advance& args, Worker& worker) {
    const Solve& s = args.solve;
    double damping = args.damping, curvature = s.norms[NORM_CURVATURE];
    if (damping < 0) damping = curvature > 0 ? args.energy / curvature : 0.0;
    GroupSum centre = {s.centres, 0, 0.0};
    double energy = 0, hidden = 0, largest_mean = 0, largest_step = 0;
    worker.each(s.size, [&](i64 n) {
        double step = damping * s.direction[n];
        s.correction[n] += step;
        double r = s.residual[n] -= damping * (s.product[n] - s.gauge[n] * s.leaks[s.group[n]]);
        double mean = r * s.inverse[n];
        centre.add(s.group[n], s.gauge[n] * mean, worker);
        energy += r * mean;
        hidden += s.exposure[n] * fabs(r);
        largest_mean = greater(largest_mean, fabs(mean));
        largest_step = greater(largest_step, fabs(step));
    });
    centre.finish(worker);
    worker.total(s.norms + NORM_ENERGY, energy);
    worker.total(s.norms + NORM_HIDDEN, hidden);
    worker.largest(s.norms + NORM_MEAN, largest_mean);
    worker.largest(s.norms + NORM_STEP, largest_step);
}

#endif
