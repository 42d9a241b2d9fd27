// The passes over whole events that a linear fit makes. Each eliminates the event's own unknowns,
// and adds what is left to the channels. The reference is gpucal/_backends/numpy_hits.py.
#ifndef GPUCAL_HITS_H
#define GPUCAL_HITS_H
#include "graph.h"
#include "local_fit.h"
#include "passes.h"

// Gives each hit a partner in its event, by a reflection at a random place. Samples are such pairs.
struct Partners {
    Pairs pairs;  // `second` is written
    Grouping grouping;
};

LOOP void run(const Partners& args, Worker& worker) {
    const i64* starts = args.grouping.starts;
    worker.teams(starts, args.grouping.events, [&](i64 number, auto team) {
        i64 begin = starts[number], size = starts[number + 1] - begin;
        i64 turn = (mixed(args.grouping.first_row + begin, 0) >> 33) % size | (1 - size % 2);
        for (i64 k = team.lane; k < size; k += team.lanes) {
            i64 partner = begin + turn - k + (k > turn ? size : 0);
            set_index(args.pairs.second, begin + k, index_at(args.pairs.first, partner));
        }
    });
}

// Joins all channels of each event.
struct UniteHits {
    Unite of;
    Grouping grouping;
};

LOOP void run(const UniteHits& args, Worker& worker) {
    const Pairs& hits = args.of.pairs;
    const i64* starts = args.grouping.starts;
    auto counts = [&](i64 n) { return weight_at(hits.weight, n) >= args.of.least_weight; };
    worker.teams(starts, args.grouping.events, [&](i64 number, auto team) {
        if ((i64)worker.load(args.of.unions) + 1 == hits.channels) return;  // one group
        i64 first = starts[number], end = starts[number + 1];
        while (first < end && !counts(first)) ++first;
        for (i64 n = first + 1 + team.lane; n < end; n += team.lanes)
            if (counts(n))
                unite(args.of, index_at(hits.first, first), index_at(hits.first, n), worker);
    });
}

// As Product.
struct HitProduct {
    Product of;
    Grouping grouping;
};

LOOP void run(const HitProduct& args, Worker& worker) {
    double* table = worker.mine(args.of.table);
    const float* weight = args.of.pairs.weight;
    auto value = [&](i64, u32 channel) { return table[2 * (u64)channel + 1]; };
    usually(!weight && !args.of.pairs.first.wide, worker, [&] {
        each_event(args.grouping, args.of.pairs.first, worker, [&](const auto& event) {
            auto fit = fit_of(event, weight, value);
            event.each([&](i64 n, u32 channel, const auto& row) {
                double residual = value(n, channel) - fit.fitted(row);
                worker.add(table + 2 * (u64)channel, 2 * weight_at(weight, n) * residual);
            });
        });
    });
}

// As Project.
struct HitProject {
    Project of;
    Grouping grouping;
};

LOOP void run(const HitProject& args, Worker& worker) {
    const Model& model = args.of.model;
    const int load = args.of.load;
    const float* weight = model.pairs.weight;
    double *table = worker.mine(args.of.table), square = 0;
    auto sign = [&](u64 key) { return args.of.seed && mixed(key, args.of.seed) >> 63 ? -1 : 1; };
    auto value = [&](i64 n, u32 channel) {
        if (load == NOISE)
            return sign(args.grouping.first_row + n) / sqrt(2 * weight_at(weight, n) + 1e-100);
        if (load == DIAGONAL) return 0.0;
        double late = table[2 * (u64)channel + 1] + by_terms(model, n, channel);
        return load == PRODUCT ? late : model.delta[n] - late;
    };
    each_event(args.grouping, model.pairs.first, worker, [&](const auto& event) {
        auto fit = fit_of(event, weight, value);
        const double scale = load == NOISE ? 2 : 2 * sign(event.key());
        event.each([&](i64 n, u32 channel, const auto& row) {
            double w = weight_at(weight, n);
            double left = load == DIAGONAL ? greater(1 - w * fit.variance(row), 0.0)
                                           : value(n, channel) - fit.fitted(row);
            square += scale * w * left * left;
            worker.add(table + 2 * (u64)channel, scale * w * left);
            spread_to_terms(model, n, channel, scale * w * left, load == DIAGONAL, worker);
        });
    });
    if (args.of.square) worker.total(args.of.square, square);
}

// A model at some unknowns, for the loops that only look at its residuals.
struct Fitted {
    Model model;
    Grouping grouping;
    const double* offsets;  // [model.pairs.channels]
};

PORTABLE double time_left(const Fitted& at, i64 n, u32 channel) {
    return at.model.delta[n] - at.offsets[channel] - by_terms(at.model, n, channel);
}

// Calls body(event, fit) for the events that is_wanted(begin, end).
template <class Worker, class Wanted, class Body>
ON_WORKER void each_fit(const Fitted& at, Worker& worker, Wanted is_wanted, Body body) {
    auto value = [&](i64 n, u32 channel) { return time_left(at, n, channel); };
    each_event(at.grouping, at.model.pairs.first, worker, [&](const auto& event) {
        if (is_wanted(event.begin, event.end))
            body(event, fit_of(event, at.model.pairs.weight, value));
    });
}

// Sums by each hit's node and bin. The bin comes from `cuts`, `partner` or `place`.
struct HitSums {
    Fitted at;
    const int* node;  // [at.model.pairs.channels]
    i64 nodes;
    i64 bins;
    const i64* cuts;  // [bins] or null; the first row of each bin, from zero
    const int* partner;  // [at.model.pairs.channels] or null
    int is_relative;
    const float* place;  // [at.model.pairs.rows] or null
    int places_a_bin;
    double cap;  // zero for none
    i64 stride;
    Table table;  // [bins * nodes * 5]; weight, its square, pull, its square, w r^2
    double* misfit;  // [1]
};

LOOP void run(const HitSums& args, Worker& worker) {
    const Pairs& hits = args.at.model.pairs;
    const i64 first_row = args.at.grouping.first_row;
    double *table = worker.mine(args.table), misfit = 0;
    auto is_wanted = [&](i64 begin, i64) {
        return args.stride == 1 || (first_row + begin) / ROWS_A_RUN % args.stride == 0;
    };
    auto add_up = [&](const auto& event, const auto& fit) {
        i64 slice = args.cuts ? count_below(args.cuts, args.bins, event.key() + 1) - 1 : 0;
        event.each([&](i64 n, u32 channel, const auto& row) {
            i64 bin = slice;
            if (args.place) bin = (int)(args.place[n] + 0.5f) / args.places_a_bin;
            if (args.partner) {
                bin = args.partner[index_at(hits.second, n)];
                bin -= args.is_relative ? args.partner[channel] : 0;
                bin += bin < 0 ? args.bins : 0;
            }
            double w = weight_at(hits.weight, n), left = greater(1 - w * fit.variance(row), 0.0);
            double r = time_left(args.at, n, channel) - fit.fitted(row);
            misfit += 2 * r * r;
            if (args.cap) w = 1, r = greater(lesser(r, args.cap * left), -args.cap * left);
            double weight = 2 * w * left, pull = 2 * w * r;
            bin = lesser<u64>(bin, args.bins - 1);
            double* cell = table + 5 * (bin * args.nodes + args.node[channel]);
            worker.add_two(cell, weight, weight * weight);
            worker.add_two(cell + 2, pull, pull * pull);
            worker.add(cell + 4, 2 * pull * r);
        });
    };
    const bool is_usual = !hits.weight && !args.place && !args.partner && !args.cap;
    usually(is_usual && is_bare(args.at.model), worker,
            [&] { each_fit(args.at, worker, is_wanted, add_up); });
    worker.total(args.misfit, misfit);
}

// For some pairs of hits, what to add to their difference so that it lacks the event's slopes, and
// their residual scatters as widely as if none had been fitted.
struct SlopeCorrections {
    Fitted at;
    i64 count;
    const i64* rows;  // [count]; rising
    const i64* partners;  // [count]; each in its row's event
    double* out;  // [count]
};

LOOP void run(const SlopeCorrections& args, Worker& worker) {
    const Pairs& hits = args.at.model.pairs;
    i64 from = 0;
    auto is_wanted = [&](i64 begin, i64 end) {
        from = count_below(args.rows, args.count, begin);
        return from < args.count && args.rows[from] < end;
    };
    each_fit(args.at, worker, is_wanted, [&](const auto& event, const auto& fit) {
        for (i64 k = from + event.team.lane; k < args.count && args.rows[k] < event.end;
             k += event.team.lanes) {
            i64 one = args.rows[k], two = args.partners[k];
            u32 a = index_at(hits.first, one), b = index_at(hits.first, two);
            auto apart = event.row(one, a).less(event.row(two, b));
            double w = lesser(weight_at(hits.weight, one), weight_at(hits.weight, two));
            double before = time_left(args.at, one, a) - time_left(args.at, two, b);
            double left = greater(1 - w * fit.variance(apart) / 2, 0.01);
            args.out[k] = (before - fit.fitted(apart)) / sqrt(left) - before;
        }
    });
}

// As SlopeSums in gpucal/_backends/slopes.py. An event's slopes go to its first hit's channel.
struct SumSlopes {
    Fitted at;
    const double* most_variance;  // [3]
    Table table;  // [at.model.pairs.channels * 13]
};

enum { PLACES = 0, EXTENTS = 3, SLOPES = 6, SLOPE_SQUARES = 9, SLOPE_EVENTS = 12, SLOPE_SUMS };

template <int K, class Team, class Worker>
ON_WORKER void sum_slopes(const SumSlopes& args, const Event<K, Team>& event,
                          const LocalFit<K>& fit, Worker& worker) {
    double* table = worker.mine(args.table);
    event.each([&](i64 n, u32 channel, const Row<K>& row) {
        double* sums = table + SLOPE_SUMS * (u64)channel;
        UNROLLED(i, K) if (i) {
            worker.add(sums + PLACES + i - 1, row.at[i] + event.origin.at[i]);
            double apart = row.at[i] - fit.matrix[i][0];  // from the weighted mean
            worker.add(sums + EXTENTS + i - 1,
                       weight_at(args.at.model.pairs.weight, n) * apart * apart);
        }
    });
    bool is_measured = event.team.lane == 0;
    UNROLLED(i, K) if (i && i <= args.at.grouping.slopes) {
        Row<K> unit = {};
        unit.at[i] = 1;
        is_measured &= fit.matrix[i][i] > 0 && fit.variance(unit) < args.most_variance[i - 1];
    }
    if (!is_measured) return;
    double* sums = table + SLOPE_SUMS * (u64)index_at(event.channels, event.begin);
    worker.add(sums + SLOPE_EVENTS, 1.0);
    UNROLLED(i, K) if (i) {
        worker.add(sums + SLOPES + i - 1, fit.solution[i]);
        worker.add(sums + SLOPE_SQUARES + i - 1, fit.solution[i] * fit.solution[i]);
    }
}

LOOP void run(const SumSlopes& args, Worker& worker) {
    each_fit(
        args.at, worker, [](i64, i64) { return true; },
        [&](const auto& event, const auto& fit) { sum_slopes(args, event, fit, worker); });
}

#endif
