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
    double count = 0;
    worker.batches(1, args.events.rows, [&](i64 start, int size) {
        u64 event[Worker::BATCH + 1];
        read_events(args.events, start - 1, size + 1, event);
        for (int k = 0; k < size; ++k) count += event[k + 1] < event[k];
    });
    worker.total(args.count, count);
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
            u64 event[2];
            read_events(args.events, row, 2, event);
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
        Batch<Worker::BATCH> batch(args.model.pairs, start, size);
        double r[Worker::BATCH];
        u64 event[Worker::BATCH];
        residuals(args.model, batch, table + 1, 2, r);
        read_events(args.events, start, size, event);
        for (int k = 0; k < size; ++k) {
            auto add = [&](i64 channel, double pull) {
                u64 cell = mixed(event[k], 0) + channel;
                i64 slot = args.pulls ? insert(args.cells, cell, worker) : -1;
                double before = slot < 0 ? 0.0 : worker.add(args.pulls + slot, pull);
                worker.add(table + 2 * channel, pull * (2 * before + pull));
            };
            double pull = weight_at(args.model.pairs.weight, start + k) * r[k];
            add(batch.first[k], pull);
            add(batch.second[k], -pull);
        }
    });
}

#endif
