// The passes over the pairs that a linear fit makes. The reference for each is the method of the
// same name in gpucal/_backends/numpy_backend.py.
#ifndef GPUCAL_PASSES_H
#define GPUCAL_PASSES_H
#include "model.h"

// Calls body(k, weight) for each pair of a batch. Each case is a loop of its own, because a pair
// takes only a dozen instructions.
template <int MOST, int WIDTH, class Body>
ON_WORKER void each_pair(const Batch<MOST, WIDTH>& batch, const float* weight, const double* table,
                         Body body) {
    if (MOST == 1 || batch.is_far) ONE_BY_ONE(k, batch.size()) {
            batch.look_ahead(k, table);
            body(k, weight_at(weight, batch.start + k));
        }
    else if (weight)
        ONE_BY_ONE(k, batch.size()) body(k, weight[batch.start + k]);
    else
        ONE_BY_ONE(k, batch.size()) body(k, 1.0);
}

// J'WJ x for offsets alone: the pass that a solve repeats.
struct Product {
    Pairs pairs;
    Table table;  // [pairs.channels * 2]; sum, x
};

LOOP void run(const Product& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH, 2> batch(args.pairs, start, size);
        each_pair(batch, args.pairs.weight, table, [&](i64 k, double w) {
            double *a = table + batch.first[k], *b = table + batch.second[k];
            double flow = w * (a[1] - b[1]);
            worker.add(a, flow);
            worker.add(b, -flow);
        });
    });
}

// The same in single precision. A cell holds a channel's sum and x, so the table is half as large.
struct SingleProduct {
    Pairs pairs;
    Table table;  // [pairs.channels]
};

template <class Row, class Worker>
ON_WORKER void single_product(const SingleProduct& args, Worker& worker) {
    float* table = (float*)worker.mine(args.table);
    const Row *first = (const Row*)args.pairs.first.data,
              *second = (const Row*)args.pairs.second.data;
    const float* weight = args.pairs.weight;
    auto flow = [&](i64 n, float w) {
        float *a = table + 2 * (u64)first[n], *b = table + 2 * (u64)second[n];
        float value = w * (a[1] - b[1]);
        worker.add(a, value);
        worker.add(b, -value);
    };
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        if (weight)
            ONE_BY_ONE(k, size) flow(start + k, weight[start + k]);
        else
            ONE_BY_ONE(k, size) flow(start + k, 1);
    });
}

LOOP void run(const SingleProduct& args, Worker& worker) {
    if (args.pairs.first.wide)
        single_product<u32>(args, worker);
    else
        single_product<u16>(args, worker);
}

struct Totals {
    Pairs pairs;
    const double* delta;  // [pairs.rows]
    Table table;  // [pairs.channels * 2]; weight, pull
    double* misfit;  // [1]
};

LOOP void run(const Totals& args, Worker& worker) {
    double *table = worker.mine(args.table), misfit = 0;
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH, 2> batch(args.pairs, start, size);
        stream<Worker::BATCH>(args.delta, start, args.pairs.rows);
        each_pair(batch, args.pairs.weight, table, [&](i64 k, double w) {
            double r = args.delta[start + k];
            worker.add_two(table + batch.first[k], w, w * r);
            worker.add_two(table + batch.second[k], w, -w * r);
            misfit += r * r;
        });
    });
    worker.total(args.misfit, misfit);
}

struct Sweep {
    Model model;
    i64 begin;
    i64 end;
    Table table;  // [model.pairs.channels * 4]; weight, pull, square, x
    double* misfit;  // [1]
};

LOOP void run(const Sweep& args, Worker& worker) {
    const Pairs& pairs = args.model.pairs;
    double *table = worker.mine(args.table), misfit = 0;
    worker.batches(args.begin, args.end, [&](i64 start, int size) {
        Batch<Worker::BATCH, 4> batch(pairs, start, size);
        double spare[Worker::BATCH];
        const double* target = targets(args.model, batch, spare);
        each_pair(batch, pairs.weight, table, [&](i64 k, double w) {
            double *a = table + batch.first[k], *b = table + batch.second[k];
            double r = target[k] - (a[3] - b[3]), pull = w * r;
            worker.add_two(a, w, pull);
            worker.add(a + 2, pull * r);
            worker.add_two(b, w, -pull);
            worker.add(b + 2, pull * r);
            misfit += r * r;
        });
    });
    worker.total(args.misfit, misfit);
}

// Sums by each hit's key: its channel's node, in the pair's slice of the atoms.
struct SumsByKey {
    Model model;
    const double* offsets;  // [model.pairs.channels]
    const int* node;  // [model.pairs.channels]
    i64 nodes;
    const float* atom;  // [model.pairs.rows]
    int atoms_a_slice;
    i64 slices;
    Table table;  // [slices * nodes * 3]; weight, pull, square
};

LOOP void run(const SumsByKey& args, Worker& worker) {
    const Pairs& pairs = args.model.pairs;
    double* table = worker.mine(args.table);
    const float per_slice = 1.0f / args.atoms_a_slice;
    worker.batches(0, pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(pairs, start, size);
        double spare[Worker::BATCH];
        const double* target = targets(args.model, batch, spare);
        ONE_BY_ONE(k, size) {
            u32 first = batch.first[k], second = batch.second[k];
            i64 slice =
                lesser<u32>((int)((args.atom[start + k] + 0.5f) * per_slice), args.slices - 1);
            double *a = table + 3 * (slice * args.nodes + args.node[first]),
                   *b = table + 3 * (slice * args.nodes + args.node[second]);
            double r = target[k] - (args.offsets[first] - args.offsets[second]);
            double w = weight_at(pairs.weight, start + k), pull = w * r;
            worker.add_two(a, w, pull);
            worker.add(a + 2, pull * r);
            worker.add_two(b, w, -pull);
            worker.add(b + 2, pull * r);
        }
    });
}

// Sums by each hit's node and bin, as in gpucal/_backends/cells.py.
struct CellSums {
    Model model;
    const double* offsets;  // [model.pairs.channels]
    const int* node;  // [model.pairs.channels]
    i64 nodes;
    i64 bins;
    double bins_a_row;
    const int* partner;  // [model.pairs.channels] or null
    int is_relative;
    Column charge1;  // [model.pairs.rows] or null
    Column charge2;  // [model.pairs.rows] or null
    const double* edges;  // [bins] or null; the first is not read
    double cap;
    i64 stride;
    i64 first_row;
    Table table;  // [bins * nodes * 4]; weight, its square, pull, its square
};

constexpr i64 ROWS_A_RUN = 256;

// Of the hit in channel `own` of pair n.
PORTABLE i64 bin_of(const CellSums& args, i64 n, u32 own, u32 other, double charge) {
    i64 bin = 0;
    if (args.partner) {
        bin = args.partner[other] - (args.is_relative ? args.partner[own] : 0);
        return bin < 0 ? bin + args.bins : bin;
    }
    if (!args.edges)
        return lesser<u64>((i64)((args.first_row + n + 0.5) * args.bins_a_row), args.bins - 1);
    for (i64 k = 1; k < args.bins; ++k) bin += args.edges[k] <= charge;
    return bin;
}

LOOP void run(const CellSums& args, Worker& worker) {
    static_assert(Worker::BATCH <= ROWS_A_RUN, "a batch lies in at most two runs");
    const Pairs& pairs = args.model.pairs;
    double* table = worker.mine(args.table);
    worker.batches(0, pairs.rows, [&](i64 start, int size) {
        i64 row = args.first_row + start, turn = row / ROWS_A_RUN % args.stride;
        i64 next_run = lesser<i64>(ROWS_A_RUN - row % ROWS_A_RUN, size);
        i64 from = turn ? next_run : 0, until = turn + 1 == args.stride ? size : next_run;
        if (from >= until) return;
        Batch<Worker::BATCH> batch(pairs, start, size);
        double spare[Worker::BATCH];
        const double* target = targets(args.model, batch, spare);
        double spare1[Worker::BATCH], spare2[Worker::BATCH];
        const double *charge1 = reals(args.charge1, start, batch.size(), spare1),
                     *charge2 = reals(args.charge2, start, batch.size(), spare2);
        ONE_BY_ONE(k, batch.size()) {
            if (k < from || k >= until) continue;
            u32 first = batch.first[k], second = batch.second[k];
            i64 n = start + k;
            double r = target[k] - (args.offsets[first] - args.offsets[second]);
            double w = weight_at(pairs.weight, n),
                   pull = w * -lesser(-lesser(r, args.cap), args.cap);
            double* a = table + 4 * (bin_of(args, n, first, second, charge1[k]) * args.nodes +
                                     args.node[first]);
            double* b = table + 4 * (bin_of(args, n, second, first, charge2[k]) * args.nodes +
                                     args.node[second]);
            worker.add_two(a, w, w * w);
            worker.add_two(a + 2, pull, pull * pull);
            worker.add_two(b, w, w * w);
            worker.add_two(b + 2, -pull, pull * pull);
        }
    });
}

// As Load in gpucal/_backends/base.py.
enum { PRODUCT, RESIDUAL, NOISE, DIAGONAL };

// J' times a force on each pair. Each term adds to a table of its own.
struct Project {
    Model model;
    int load;
    u64 seed;
    Events events;  // [model.pairs.rows]
    Table table;  // [model.pairs.channels * 2]; sum, x
    double* square;  // [1] or null; the sum of w r^2, for RESIDUAL
};

// The weight or its root, with the event's sign.
template <int MOST>
PORTABLE void read_scales(const Project& args, i64 start, int size, double (&scale)[MOST]) {
    const float* weight = args.model.pairs.weight;
    for (int k = 0; k < size; ++k) scale[k] = weight_at(weight, start + k);
    if (args.load == NOISE && weight)
        for (int k = 0; k < size; ++k) scale[k] = sqrt(scale[k]);
    if (!args.seed) return;
    u64 spare[MOST];
    const u64* event = read_events(args.events, start, size, spare);
    for (int k = 0; k < size; ++k)
        scale[k] = mixed(event[k], args.seed) >> 63 ? -scale[k] : scale[k];
}

// Adds each force times the term's entries, or times their squares, to the term's sums.
LOOP void spread(const Term& term, Entries<Worker::BATCH>& entries, const double* force, int size,
                 bool squared, Worker& worker) {
    double* sums = worker.mine(term.sums);
    bool mixes = term.place1 && term.mixes;
    for (int hit = 0; hit < 2 && squared; ++hit)
        for (int k = 0; k < size; ++k) {
            entries.lower[hit][k] *= entries.lower[hit][k];
            if (mixes) entries.upper[hit][k] *= entries.upper[hit][k];
        }
    if (!term.starts && !term.place1) {  // one unknown, which a batch need add to only once
        double sum = 0;
        for (int k = 0; k < size; ++k)
            sum += force[k] * (entries.lower[0][k] + entries.lower[1][k]);
        worker.add(sums, sum);
        return;
    }
    for (int hit = 0; hit < 2 && !mixes; ++hit) ONE_BY_ONE(k, size) {
            // The hits that are left out would all wait for each other at one cell.
            if (double entry = entries.lower[hit][k])
                worker.add(sums + entries.unknown[hit][k], force[k] * entry);
        }
    if (mixes) ONE_BY_ONE(k, size) {
            double *a = sums + entries.unknown[0][k], *b = sums + entries.unknown[1][k],
                   f = force[k];
            worker.add(a, f * entries.lower[0][k]);
            worker.add(b, f * entries.lower[1][k]);
            worker.add(a + 1, f * entries.upper[0][k]);
            worker.add(b + 1, f * entries.upper[1][k]);
        }
}

// For all terms. If `are_kept`, predict_terms has left their entries in `kept`.
template <int MOST, int WIDTH, int KEPT, class Worker>
ON_WORKER void spread_terms(const Model& model, const Batch<MOST, WIDTH>& batch,
                            Entries<MOST> (&kept)[KEPT], bool are_kept, const double* force,
                            bool squared, Worker& worker) {
    for (int t = model.term_count - 1; t >= 0; --t) {
        Entries<MOST>& entries = kept[KEPT > 1 ? lesser(t, KEPT - 1) : 0];
        if (!are_kept || (t >= KEPT - 1 && t < model.term_count - 1))
            entries.read(model.terms[t], batch);
        spread(model.terms[t], entries, force, batch.size(), squared, worker);
    }
}

LOOP void run(const Project& args, Worker& worker) {
    // A CPU keeps the entries of the first few terms between reading x and adding to the sums.
    constexpr int MOST = Worker::BATCH, KEPT = MOST > 1 ? 4 : 1;
    const Model& model = args.model;
    double *table = worker.mine(args.table), square = 0;
    bool of_residual = args.load == RESIDUAL;
    bool reads_x = of_residual || args.load == PRODUCT, squared = args.load == DIAGONAL;
    double by_offsets = args.load == PRODUCT ? 1 : -1, second_sign = squared ? 1 : -1;
    worker.batches(0, model.pairs.rows, [&](i64 start, int size) {
        Batch<MOST, 2> batch(model.pairs, start, size);
        Entries<MOST> kept[KEPT];
        double force[MOST], spare[MOST];
        const double* rest = spare;
        read_scales(args, start, size, force);
        if (args.load == NOISE)  // whichever hit comes first
            for (int k = 0; k < size; ++k) force[k] *= batch.first[k] < batch.second[k] ? 1 : -1;
        if (args.load == PRODUCT) predict_terms(model, batch, kept, spare);
        if (of_residual) rest = targets(model, batch, kept, spare);
        ONE_BY_ONE(k, size) {
            double *a = table + batch.first[k], *b = table + batch.second[k], f = force[k];
            batch.look_ahead(k, table);
            if (reads_x) {
                double value = rest[k] + by_offsets * (a[1] - b[1]);
                force[k] = f *= value;
                square += f * value;
            }
            worker.add(a, f);
            worker.add(b, second_sign * f);
        }
        spread_terms(model, batch, kept, reads_x, force, squared, worker);
    });
    if (args.square) worker.total(args.square, square);
}

#endif
