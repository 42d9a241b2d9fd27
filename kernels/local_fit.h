// Each event's own time and slopes, by least squares on its hits (Millepede's local fit). The
// reference is gpucal/_data/local_fit.py.
//
// A row of a Model is here one hit: `pairs.first` is its channel, and `delta` its time less the
// expected one. A hit of unit weight counts as two pairs, so that an event of two is one pair.
#ifndef GPUCAL_LOCAL_FIT_H
#define GPUCAL_LOCAL_FIT_H
#include "model.h"

// A column that events have a slope along.
struct Axis {
    i64 size;
    const double* values;  // [size]
    int by_channel;  // else by hit
};

// Hits that are sorted by event. An axis that is not needed repeats an earlier one.
struct Grouping {
    i64 events;
    const i64* starts;  // [events + 1]
    u64 first_row;
    int slopes;
    Axis x;  // [0] or null
    Axis y;  // [0] or null
    Axis z;  // [0] or null
};

// What a hit's time takes from each of its event's K unknowns: 1, and its places.
template <int K>
struct Row {
    double at[K];

    ON_WORKER Row less(Row other) const {
        UNROLLED(i, K) other.at[i] = at[i] - other.at[i];
        return other;
    }
};

template <int K, class Team>
struct Event {
    const Grouping& grouping;
    const Index& channels;
    Team team;
    i64 begin, end;
    Row<K> origin;

    ON_WORKER Event(const Grouping& grouping, const Index& channels, i64 number, Team team)
        : grouping(grouping),
          channels(channels),
          team(team),
          begin(grouping.starts[number]),
          end(grouping.starts[number + 1]),
          origin{} {
        origin = row(begin, index_at(channels, begin));
    }

    // Places count from the first hit's, so that far coordinates lose no precision.
    ON_WORKER Row<K> row(i64 n, u32 channel) const {
        auto place = [&](const Axis& axis) { return axis.values[axis.by_channel ? channel : n]; };
        Row<K> found;
        found.at[0] = 1;
        if constexpr (K > 1) found.at[1] = place(grouping.x) - origin.at[1];
        if constexpr (K > 2) found.at[2] = place(grouping.y) - origin.at[2];
        if constexpr (K > 3) found.at[3] = place(grouping.z) - origin.at[3];
        return found;
    }

    // Calls body(n, channel, row) for this member's share of the hits.
    template <class Body>
    ON_WORKER void each(Body body) const {
        for (i64 n = begin + team.lane; n < end; n += team.lanes) {
            u32 channel = index_at(channels, n);
            body(n, channel, row(n, channel));
        }
    }

    ON_WORKER u64 key() const { return grouping.first_row + begin; }
};

// Calls body(event) for this worker's share of the events.
template <class Worker, class Body>
ON_WORKER void each_event(const Grouping& grouping, const Index& channels, Worker& worker,
                          Body body) {
    worker.teams(grouping.starts, grouping.events, [&](i64 number, auto team) {
        using Team = decltype(team);
        if (!grouping.slopes)
            body(Event<1, Team>(grouping, channels, number, team));
        else if (grouping.slopes < 3)
            body(Event<3, Team>(grouping, channels, number, team));
        else
            body(Event<4, Team>(grouping, channels, number, team));
    });
}

// Calls body() in either case. That gives a CPU's compiler a copy of the loop for the usual case,
// in which it knows the answer to most choices.
template <class Worker, class Body>
ON_WORKER void usually(bool is_usual, Worker&, Body body) {
    if (Worker::BATCH > 1 && is_usual)
        body();
    else
        body();
}

PORTABLE bool is_bare(const Model& model) { return !model.term_count && !model.pairs.first.wide; }

// An unknown is left out if the earlier ones leave it less than this share of its information.
constexpr double LEAST_PIVOT = 1e-10;

// The normal equations M b = v, and after `solve` their factors M = L D L' and the solution.
template <int K>
struct LocalFit {
    // The lower triangle of M; then L, with 1 / D on its diagonal.
    double matrix[K][K] = {};
    double solution[K] = {};

    ON_WORKER void add(const Row<K>& row, double weight, double value) {
        UNROLLED(i, K) {
            double weighted = weight * row.at[i];
            solution[i] += weighted * value;
            UNROLLED(j, K) if (j <= i) matrix[i][j] += weighted * row.at[j];
        }
    }

    template <class Team>
    ON_WORKER void solve(Team team) {
        double pivot[K];
        UNROLLED(i, K) {
            solution[i] = team.sum(solution[i]);
            UNROLLED(j, K) if (j <= i) matrix[i][j] = team.sum(matrix[i][j]);
            double whole = matrix[i][i];
            UNROLLED(j, K) if (j <= i) {
                double left = matrix[i][j];
                UNROLLED(k, K) if (k < j) left -= matrix[i][k] * matrix[j][k] * pivot[k];
                if (j == i) pivot[i] = left;
                if (j == i) matrix[i][i] = left > LEAST_PIVOT * whole + 1e-200 ? 1 / left : 0;
                if (j < i) matrix[i][j] = left * matrix[j][j];
                if (j < i) solution[i] -= matrix[i][j] * solution[j];
            }
        }
        UNROLLED(back, K) {
            const int i = K - 1 - back;
            solution[i] *= matrix[i][i];
            UNROLLED(j, K) if (j > i) solution[i] -= matrix[j][i] * solution[j];
        }
    }

    ON_WORKER double fitted(const Row<K>& row) const {
        double sum = solution[0] * row.at[0];
        UNROLLED(i, K) if (i) sum += solution[i] * row.at[i];
        return sum;
    }

    // Of the fitted value, over that of a hit of unit weight. Times its weight, a hit's leverage.
    ON_WORKER double variance(Row<K> row) const {
        double sum = 0;
        UNROLLED(i, K) {
            UNROLLED(j, K) if (j < i) row.at[i] -= matrix[i][j] * row.at[j];
            sum += row.at[i] * row.at[i] * matrix[i][i];
        }
        return sum;
    }
};

// The fit to value(n, channel), with these weights.
template <int K, class Team, class Value>
ON_WORKER LocalFit<K> fit_of(const Event<K, Team>& event, const float* weight, Value value) {
    LocalFit<K> fit;
    event.each([&](i64 n, u32 channel, const Row<K>& row) {
        fit.add(row, weight_at(weight, n), value(n, channel));
    });
    fit.solve(event.team);
    return fit;
}

// A term's entries of J for one hit, as in Entries. `upper` is zero unless the term mixes.
struct Entry {
    i64 unknown;
    double lower, upper;
};

PORTABLE Entry entry_of(const Term& term, i64 n, u32 channel) {
    int start = term.starts ? term.starts[channel] : 0;
    if (start < 0) return {0, 0, 0};
    double slope = term.slope1 ? term.slope1[n] : 1;
    if (!term.place1) return {start, slope, 0};
    float place = term.place1[n];
    int below = (int)lesser((float)term.last_place, term.mixes ? place : place + 0.5f);
    double upper = term.mixes ? slope * (place - (float)below) : 0;
    return {start + below, slope - upper, upper};
}

// How late the terms make a hit.
PORTABLE double by_terms(const Model& model, i64 n, u32 channel) {
    double late = 0;
    for (int t = 0; t < model.term_count; ++t) {
        Entry entry = entry_of(model.terms[t], n, channel);
        const double* x = model.unknowns + model.terms[t].lowest + entry.unknown;
        late += entry.lower * x[0] + (entry.upper ? entry.upper * x[1] : 0);
    }
    return late;
}

// Adds the force times each term's entries, or times their squares, to the term's sums.
LOOP void spread_to_terms(const Model& model, i64 n, u32 channel, double force, bool squared,
                          Worker& worker) {
    for (int t = 0; t < model.term_count; ++t) {
        auto [unknown, lower, upper] = entry_of(model.terms[t], n, channel);
        double* sums = worker.mine(model.terms[t].sums) + unknown;
        if (lower) worker.add(sums, force * lower * (squared ? lower : 1));
        if (upper) worker.add(sums + 1, force * upper * (squared ? upper : 1));
    }
}

#endif
