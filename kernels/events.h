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
    i64 descents = 0;
    worker.batches(1, args.events.rows, [&](i64 start, int size) {
        u64 spare[Worker::BATCH + 1];
        const u64* event = read_events(args.events, start - 1, size + 1, spare);
        for (int k = 0; k < size; ++k) descents += event[k + 1] < event[k];
    });
    worker.total(args.count, (double)descents);
}

// Counts each channel's hits as far as `most`, by listing hashes of its events. The rows may come
// in any order, and most of them need only be glanced at.
struct FirstHits {
    Pairs pairs;
    Events events;  // [pairs.rows]
    int most;
    u32* lists;  // [pairs.channels * most]
    u8* is_full;  // [pairs.channels]
    u64* full_lists;  // [1]
    Table table;  // [pairs.channels]
};

// The place at which this call has added the key to a list that starts as zeros, or else -1.
LOOP int enlist(u32* list, int room, u32 key, Worker& worker) {
    for (int place = 0; place < room; ++place) {
        u32 found = worker.load(list + place);
        if (!found && !(found = worker.swap_if(list + place, 0u, key))) return place;
        if (found == key) break;
    }
    return -1;
}

LOOP void run(const FirstHits& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        if ((i64)worker.load(args.full_lists) == args.pairs.channels) return;
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        u8 are_full = 1;
        ONE_BY_ONE(k, size) {
            are_full &= worker.load(args.is_full + batch.first[k]) &
                        worker.load(args.is_full + batch.second[k]);
        }
        if (are_full) return;
        u64 spare[Worker::BATCH];
        const u64* event = read_events(args.events, start, size, spare);
        auto note = [&](u32 channel, u64 event) {
            if (worker.load(args.is_full + channel)) return;
            u32 key = (u32)(mixed(event, 0) >> 32) | 1;
            int place = enlist(args.lists + (i64)channel * args.most, args.most, key, worker);
            if (place >= 0) worker.add(table + channel, 1.0);
            if (place + 1 < args.most) return;
            worker.store(args.is_full + channel, 1);
            worker.count(args.full_lists, 1ull);
        };
        for (int k = 0; k < size; ++k)
            note(batch.first[k], event[k]), note(batch.second[k], event[k]);
    });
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

// A value for each hit, which is one channel in one event, in some rows that no event leaves.
struct Hits {
    i64 rows;
    Events events;  // [rows]
    i64 begin;
    i64 end;
    KeySet set;
    double* values;  // [set.slots + 1] or null; without it, no two pairs share a hit
};

struct Hit {
    double* value;
    bool is_new;
};

// Calls body(k, hit1, hit2) for each pair of a batch.
template <int MOST, int WIDTH, class Worker, class Body>
ON_WORKER void each_hit(const Hits& hits, const Batch<MOST, WIDTH>& batch, Worker& worker,
                        Body body) {
    u64 spare[MOST], key[2][MOST];
    i64 home[2][MOST];
    const u64* event = read_events(hits.events, batch.start, batch.size(), spare);
    for (int k = 0; k < batch.size(); ++k) {
        u64 base = mixed(event[k], 0);
        home[0][k] = home_slot(hits.set, key[0][k] = base + batch.first[k]);
        home[1][k] = home_slot(hits.set, key[1][k] = base + batch.second[k]);
    }
    for (int k = 0; k < batch.size(); ++k) {
        auto found = [&](int hit) {
            if (!hits.values) return Hit{nullptr, true};
            bool is_new = false;
            i64 slot = insert(hits.set, key[hit][k], home[hit][k], worker, &is_new);
            return Hit{slot < 0 ? nullptr : hits.values + slot, is_new};
        };
        Hit first = found(0);
        body(k, first, found(1));
    }
}

// For each channel, the sum of its hits' squared pulls, and their number. Adding p to a hit that
// held s raises its square by p (2 s + p), in whatever order pairs come.
struct Scatter {
    Model model;
    Hits hits;  // [model.pairs.rows]
    Table table;  // [model.pairs.channels * 3]; sum, hits, x
};

LOOP void run(const Scatter& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(args.hits.begin, args.hits.end, [&](i64 start, int size) {
        Batch<Worker::BATCH, 3> batch(args.model.pairs, start, size);
        double spare[Worker::BATCH];
        const double* target = targets(args.model, batch, spare);
        auto add = [&](Hit hit, double* sums, double pull) {
            double held = hit.value ? worker.add(hit.value, pull) : 0.0;
            worker.add_two(sums, pull * (2 * held + pull), (double)hit.is_new);
        };
        each_hit(args.hits, batch, worker, [&](int k, Hit hit1, Hit hit2) {
            double *a = table + batch.first[k], *b = table + batch.second[k];
            batch.look_ahead(k, table);
            double pull =
                weight_at(args.model.pairs.weight, start + k) * (target[k] - (a[2] - b[2]));
            add(hit1, a, pull);
            add(hit2, b, -pull);
        });
    });
}

// Leaves each hit's number of pairs as its value, and counts each channel's hits.
struct CountHits {
    Pairs pairs;
    Hits hits;  // [pairs.rows]
    Table table;  // [pairs.channels]
};

LOOP void run(const CountHits& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(args.hits.begin, args.hits.end, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        auto count = [&](Hit hit, double* hits) {
            if (hit.value) worker.add(hit.value, 1.0);
            if (hit.is_new) worker.add(hits, 1.0);
        };
        each_hit(args.hits, batch, worker, [&](int k, Hit hit1, Hit hit2) {
            count(hit1, table + batch.first[k]);
            count(hit2, table + batch.second[k]);
        });
    });
}

// After CountHits: multiplies each weight by 4 / (2 + the pairs that its two hits are in).
struct WeighHits {
    Pairs pairs;
    Hits hits;  // [pairs.rows]
    float* weight;  // [pairs.rows]
};

LOOP void run(const WeighHits& args, Worker& worker) {
    worker.batches(args.hits.begin, args.hits.end, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        each_hit(args.hits, batch, worker, [&](int k, Hit hit1, Hit hit2) {
            if (hit1.value && hit2.value)
                args.weight[start + k] *= 4 / (2 + *hit1.value + *hit2.value);
        });
    });
}

#endif
