// Sums by event.
#ifndef GPUCAL_EVENTS_H
#define GPUCAL_EVENTS_H
#include "model.h"

// Counts the rows whose event is lower than that of the row before.
struct Descents {
    Events events;
    double* count;  // [1]
};

LOOP void run(const Descents& args, Worker& worker) {
    i64 count = 0;
    worker.batches(1, args.events.rows, [&](i64 start, int size) {
        u64 spare[Worker::BATCH + 1];
        const u64* event = read_events(args.events, start - 1, size + 1, spare);
        for (int k = 0; k < size; ++k) count += event[k + 1] < event[k];
    });
    worker.total(args.count, (double)count);
}

// cuts[n] = the first row in (n * step, (n + 1) * step] at which an event starts, or else zero.
struct EventCuts {
    Events events;
    i64 step;
    i64 count;
    i64* cuts;  // [count]
};

LOOP void run(const EventCuts& args, Worker& worker) {
    worker.each(args.count, [&](i64 n) {
        i64 end = lesser((n + 1) * args.step, args.events.rows - 1), cut = 0;
        for (i64 row = n * args.step; row < end && !cut; ++row) {
            u64 spare[2];
            const u64* event = read_events(args.events, row, 2, spare);
            if (event[0] != event[1]) cut = row + 1;
        }
        args.cuts[n] = cut;
    });
}

// For each channel, the sum over events of its squared pull. A cell is one channel in one event.
// Adding p to a cell that held s raises its square by p (2 s + p), in whatever order pairs come.
struct Scatter {
    Model model;
    Events events;  // [model.pairs.rows]
    i64 begin;
    i64 end;
    KeySet cells;
    double* pulls;  // [cells.slots + 1] or null; without it, each pair is an event
    Table table;  // [model.pairs.channels * 2]; sum, x
};

LOOP void run(const Scatter& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(args.begin, args.end, [&](i64 start, int size) {
        constexpr int MOST = Worker::BATCH;
        Batch<MOST, 2> batch(args.model.pairs, start, size);
        double spare[MOST];
        u64 spare_events[MOST], cell[2][MOST];
        i64 home[2][MOST];
        const double* target = targets(args.model, batch, spare);
        const u64* event = read_events(args.events, start, size, spare_events);
        for (int k = 0; k < size; ++k) {
            u64 key = mixed(event[k], 0);
            home[0][k] = home_slot(args.cells, cell[0][k] = key + batch.first[k]);
            home[1][k] = home_slot(args.cells, cell[1][k] = key + batch.second[k]);
        }
        for (int k = 0; k < size; ++k) {
            auto add = [&](int hit, double* sum, double pull) {
                i64 slot = args.pulls ? insert(args.cells, cell[hit][k], home[hit][k], worker) : -1;
                double before = slot < 0 ? 0.0 : worker.add(args.pulls + slot, pull);
                worker.add(sum, pull * (2 * before + pull));
            };
            double *a = table + batch.first[k], *b = table + batch.second[k];
            batch.look_ahead(k, table);
            double pull =
                weight_at(args.model.pairs.weight, start + k) * (target[k] - (a[1] - b[1]));
            add(0, a, pull);
            add(1, b, -pull);
        }
    });
}

#endif
