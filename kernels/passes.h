// The passes over the pairs that a linear fit makes. The reference for each is the method of the
// same name in gpucal/_backends/numpy_backend.py.
#ifndef GPUCAL_PASSES_H
#define GPUCAL_PASSES_H
#include "model.h"

// J'WJ x for offsets alone: the pass that a solve repeats.
struct Product {
    Pairs pairs;
    Table table;  // [pairs.channels * 2]; sum, x
};

LOOP void run(const Product& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        for (int k = 0; k < size; ++k) {
            double *a = table + 2 * (i64)batch.first[k], *b = table + 2 * (i64)batch.second[k];
            batch.look_ahead(k, table, 2);
            double flow = weight_at(args.pairs.weight, start + k) * (a[1] - b[1]);
            worker.add(a, flow);
            worker.add(b, -flow);
        }
    });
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
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        for (int k = 0; k < size; ++k) {
            batch.look_ahead(k, table, 2);
            double w = weight_at(args.pairs.weight, start + k), r = args.delta[start + k];
            worker.add_two(table + 2 * (i64)batch.first[k], w, w * r);
            worker.add_two(table + 2 * (i64)batch.second[k], w, -w * r);
            misfit += r * r;
        }
    });
    worker.total(args.misfit, misfit);
}

struct Sweep {
    Model model;
    i64 begin;
    i64 end;
    Table table;  // [model.pairs.channels * 4]; weight, square, pull, x
    double* misfit;  // [1]
};

LOOP void run(const Sweep& args, Worker& worker) {
    const Pairs& pairs = args.model.pairs;
    double *table = worker.mine(args.table), misfit = 0;
    worker.batches(args.begin, args.end, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(pairs, start, size);
        double r[Worker::BATCH];
        residuals(args.model, batch, table + 3, 4, r);
        for (int k = 0; k < size; ++k) {
            double *a = table + 4 * (i64)batch.first[k], *b = table + 4 * (i64)batch.second[k];
            batch.look_ahead(k, table, 4);
            double w = weight_at(pairs.weight, start + k), pull = w * r[k];
            worker.add_two(a, w, pull * r[k]);
            worker.add(a + 2, pull);
            worker.add_two(b, w, pull * r[k]);
            worker.add(b + 2, -pull);
            misfit += r[k] * r[k];
        }
    });
    worker.total(args.misfit, misfit);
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
};

LOOP void forces(const Project& args, const Batch<Worker::BATCH>& batch, Worker& worker,
                 double* force) {
    const double* offsets = worker.mine(args.table) + 1;
    if (args.load == PRODUCT) predict(args.model, batch, offsets, 2, force);
    if (args.load == RESIDUAL) residuals(args.model, batch, offsets, 2, force);
    for (int k = 0; k < batch.size; ++k) {
        double w = weight_at(args.model.pairs.weight, batch.start + k);
        force[k] = args.load == NOISE ? sqrt(w) : args.load == DIAGONAL ? w : w * force[k];
    }
    if (!args.seed) return;
    u64 event[Worker::BATCH];
    read_events(args.events, batch.start, batch.size, event);
    for (int k = 0; k < batch.size; ++k)
        force[k] *= 1 - 2 * (int)(mixed(event[k], args.seed) >> 63);
}

LOOP void run(const Project& args, Worker& worker) {
    const Model& model = args.model;
    double* table = worker.mine(args.table);
    bool squared = args.load == DIAGONAL;
    worker.batches(0, model.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(model.pairs, start, size);
        double force[Worker::BATCH];
        forces(args, batch, worker, force);
        for (int k = 0; k < size; ++k) {
            batch.look_ahead(k, table, 2);
            worker.add(table + 2 * (i64)batch.first[k], force[k]);
            worker.add(table + 2 * (i64)batch.second[k], squared ? force[k] : -force[k]);
        }
        for (int hit = 0; hit < 2 * model.term_count; ++hit) {
            const Term term = model.terms[hit / 2];
            Entries<Worker::BATCH> entries(term, batch, hit % 2);
            double* sums = worker.mine(term.sums);
            auto load = [&](double slope, int k) {
                return force[k] * (squared ? slope * slope : slope);
            };
            if (!term.starts && !term.place1) {  // one unknown, which a batch need add to only once
                double sum = 0;
                for (int k = 0; k < size; ++k) sum += load(entries.lower[k], k);
                worker.add(sums, sum);
                continue;
            }
            for (int k = 0; k < size; ++k) {
                double* at = sums + entries.unknown[k];
                worker.add(at, load(entries.lower[k], k));
                if (term.place1) worker.add(at + 1, load(entries.upper[k], k));
            }
        }
    });
}

#endif
