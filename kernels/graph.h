// The graph whose nodes are channels and whose links are pairs.
#ifndef GPUCAL_GRAPH_H
#define GPUCAL_GRAPH_H
#include "model.h"

PORTABLE u64 link_key(u32 a, u32 b) { return (u64)lesser(a, b) << 32 | greater(a, b); }

// With `parts`, only pairs between two parts count.
PORTABLE bool joins(const i64* parts, u32 a, u32 b) { return !parts || parts[a] != parts[b]; }

struct Counts {
    Pairs pairs;
    const i64* parts;  // [pairs.channels] or null
    Table table;  // [pairs.channels]
};

LOOP void run(const Counts& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        ONE_BY_ONE(k, size) {
            if (!joins(args.parts, batch.first[k], batch.second[k])) continue;
            worker.add(table + batch.first[k], 1.0);
            worker.add(table + batch.second[k], 1.0);
        }
    });
}

// Union-find without locks. A parent is never above its child, so a root is its group's lowest.
struct Unite {
    Pairs pairs;
    double least_weight;  // if not zero, lighter pairs join nothing
    u32* parents;  // [pairs.channels]
    u64* unions;  // [1]
};

LOOP u32 root_of(u32* parents, u32 node, Worker& worker) {
    for (;;) {
        u32 parent = worker.load(parents + node), above = worker.load(parents + parent);
        if (above == parent) return parent;
        worker.swap_if(parents + node, parent, above);
        node = above;
    }
}

LOOP void unite(const Unite& args, u32 a, u32 b, Worker& worker) {
    while (worker.load(args.parents + a) != worker.load(args.parents + b)) {
        a = root_of(args.parents, a, worker);
        b = root_of(args.parents, b, worker);
        u32 upper = greater(a, b);
        if (a != b && worker.swap_if(args.parents + upper, upper, lesser(a, b)) == upper)
            worker.count(args.unions, 1ull);
    }
}

LOOP void run(const Unite& args, Worker& worker) {
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        if ((i64)worker.load(args.unions) + 1 == args.pairs.channels) return;  // one group
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        const u32* parents = args.parents;
        u32 apart = 0;
        ONE_BY_ONE(k, size) {
            apart |= worker.load(parents + batch.first[k]) ^ worker.load(parents + batch.second[k]);
        }
        for (int k = 0; k < size && apart; ++k) {
            if (args.least_weight && weight_at(args.pairs.weight, start + k) < args.least_weight)
                continue;
            unite(args, batch.first[k], batch.second[k], worker);
        }
    });
}

// Sums the weights by channel pair.
struct Merge {
    Pairs pairs;
    KeySet links;
    Table table;  // [links.slots + 1]
};

LOOP void run(const Merge& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        if (worker.load(args.links.count) > args.links.room) return;
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        u64 key[Worker::BATCH];
        i64 home[Worker::BATCH];
        for (int k = 0; k < size; ++k) {
            key[k] = link_key(batch.first[k], batch.second[k]);
            home[k] = home_slot(args.links, key[k]);
        }
        for (int k = 0; k < size; ++k) {
            i64 slot = insert(args.links, key[k], home[k], worker);
            if (slot >= 0) worker.add(table + slot, weight_at(args.pairs.weight, start + k));
        }
    });
}

// The same for few channels, where every ordered channel pair can have a cell of its own.
struct Tally {
    Pairs pairs;
    Table table;  // [pairs.channels * pairs.channels]
};

LOOP void run(const Tally& args, Worker& worker) {
    double* table = worker.mine(args.table);
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        ONE_BY_ONE(k, size) {
            // The tiny addition shows a link whose weights are all zero.
            double weight = weight_at(args.pairs.weight, start + k) + 1e-300;
            worker.add(table + batch.first[k] * args.pairs.channels + batch.second[k], weight);
        }
    });
}

// out = base times the value of the pair's link, or times `absent` if it has none.
struct OnLinks {
    Pairs pairs;
    Column base;  // [pairs.rows] or null
    i64 links;
    const u64* keys;  // [links]
    const double* values;  // [links]
    double absent;
    float* out;  // [pairs.rows]
    double* largest_inverse;  // [1]
};

LOOP void run(const OnLinks& args, Worker& worker) {
    double largest = 0;
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        Batch<Worker::BATCH> batch(args.pairs, start, size);
        double spare[Worker::BATCH];
        u64 key[Worker::BATCH];
        i64 found[Worker::BATCH];
        const double* base = reals(args.base, start, size, spare, 1);
        for (int k = 0; k < size; ++k) key[k] = link_key(batch.first[k], batch.second[k]);
        search(args.keys, args.links, key, size, found);
        for (int k = 0; k < size; ++k) {
            bool known = args.links && args.keys[found[k]] == key[k];
            double value = base[k] * (known ? args.values[found[k]] : args.absent);
            args.out[start + k] = (float)value;
            largest = greater(largest, 1 / value);
        }
    });
    worker.largest(args.largest_inverse, largest);
}

// Marks the pairs whose lot is below the chance of either channel. With a column of events, the lot
// comes from what the pair is, and not from its row.
struct Draw {
    Pairs pairs;
    const double* delta;  // [pairs.rows]
    Events events;  // [pairs.rows]
    const double* chance;  // [pairs.channels]
    double best_chance;
    const i64* parts;  // [pairs.channels] or null
    u8* marks;  // [pairs.rows]
};

LOOP void run(const Draw& args, Worker& worker) {
    worker.batches(0, args.pairs.rows, [&](i64 start, int size) {
        double lot[Worker::BATCH];
        u64 spare[Worker::BATCH], key[Worker::BATCH];
        const u64* event = read_events(args.events, start, size, spare);
        for (int k = 0; k < size; ++k) key[k] = event[k];
        if (args.events.keys.data) {
            Batch<Worker::BATCH> batch(args.pairs, start, size);
            for (int k = 0; k < size; ++k)
                key[k] = mixed(mixed(key[k], 0) + link_key(batch.first[k], batch.second[k]), 0) +
                         worker.bits(fabs(args.delta[start + k]));
        }
        for (int k = 0; k < size; ++k) lot[k] = (u32)(mixed(key[k], 1) >> 32) / 4294967296.0;
        u8* marks = args.marks + start;
        for (int k = 0; k < size; ++k) marks[k] = 0;
        // Listed without a branch, since a CPU cannot foretell a lot.
        int hopeful[Worker::BATCH], count = 0;
        ONE_BY_ONE(k, size) {
            hopeful[count] = (int)k;
            count += lot[k] < args.best_chance;
        }
        for (int n = 0; n < count; ++n) {
            int k = Worker::BATCH > 1 ? hopeful[n] : 0;
            u32 a = index_at(args.pairs.first, start + k),
                b = index_at(args.pairs.second, start + k);
            bool is_drawn = lot[k] < greater(args.chance[a], args.chance[b]);
            marks[k] = is_drawn & joins(args.parts, a, b);
        }
    });
}

// A random row of each stride, since a fixed one could resonate with the order of the rows.
struct Thin {
    i64 count;
    u64 stride;
    i64* rows;  // [count]
};

LOOP void run(const Thin& args, Worker& worker) {
    worker.each(args.count, [&](i64 n) {
        args.rows[n] = n * args.stride + ((mixed(n, 1) >> 32) * args.stride >> 32);
    });
}

#endif
