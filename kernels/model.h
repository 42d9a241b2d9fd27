// A pair's predicted difference J x and its residual, as in gpucal/_backends/model.py.
#ifndef GPUCAL_MODEL_H
#define GPUCAL_MODEL_H
#include "common.h"

// A hit is late by slope * x[lowest + start + place]. An absent start or place is zero, and an
// absent slope one.
struct Term {
    i64 rows;
    i64 channels;
    i64 lowest;
    const int* starts;  // [channels] or null; -1 leaves a channel out of a term that does not mix
    const float* place1;  // [rows] or null
    const float* place2;  // [rows] or null
    const float* slope1;  // [rows] or null
    const float* slope2;  // [rows] or null
    int last_place;
    int mixes;  // whether a place between two whole numbers mixes those two unknowns
    Table sums;  // one for each unknown from the lowest on
};

struct Model {
    Pairs pairs;
    const double* delta;  // [pairs.rows]
    Column s12;  // [pairs.rows] or null; added to delta where a term stands in for it
    int term_count;
    const Term* terms;  // [term_count] or null
    i64 size;
    const double* unknowns;  // [size] or null; only terms read it
};

// A term's entries of J, for the first and the second hit of each pair: `lower` at `unknown`, and
// if the term mixes also `upper` at the next.
template <int MOST>
struct Entries {
    u32 unknown[2][MOST];
    double lower[2][MOST], upper[2][MOST];

    template <int WIDTH>
    PORTABLE void read(const Term& term, const Batch<MOST, WIDTH>& batch) {
        read<0>(term, batch, batch.first, term.slope1, term.place1);
        read<1>(term, batch, batch.second, term.slope2, term.place2);
    }

    template <int HIT, int WIDTH>
    PORTABLE void read(const Term& term, const Batch<MOST, WIDTH>& batch, const u32* cell,
                       const float* slopes, const float* places) {
        const int *starts = term.starts, size = batch.size();
        if (starts)
            ONE_BY_ONE(k, size) unknown[HIT][k] = starts[cell[k] / WIDTH];
        else
            for (int k = 0; k < MOST; ++k) unknown[HIT][k] = 0;
        const double sign = HIT ? -1 : 1;
        const float last = (float)term.last_place;
        if (places) stream<MOST>(places, batch.start, term.rows);
        if (!places || !term.mixes) {
            for (int k = 0; k < size; ++k) {
                bool is_in = (int)unknown[HIT][k] >= 0;
                float slope = slopes ? slopes[batch.start + k] : 1;
                int place = places ? (int)lesser(last, places[batch.start + k] + 0.5f) : 0;
                unknown[HIT][k] = is_in ? unknown[HIT][k] + place : 0;
                lower[HIT][k] = sign * (is_in ? slope : 0.0f);
            }
            return;
        }
        for (int k = 0; k < size; ++k) {
            double slope = slopes ? sign * slopes[batch.start + k] : sign;
            float place = places[batch.start + k];
            int below = (int)lesser(last, place);
            unknown[HIT][k] += below;
            upper[HIT][k] = slope * (place - (float)below);
            lower[HIT][k] = slope - upper[HIT][k];
        }
    }

    // Adds the term's part of J x to `out`. `x` starts at the term's lowest unknown.
    PORTABLE void predict(const double* x, bool mixes, int size, double* out) const {
        if (mixes) ONE_BY_ONE(k, size) {
                const double *a = x + unknown[0][k], *b = x + unknown[1][k];
                out[k] = out[k] + lower[0][k] * a[0] + upper[0][k] * a[1] + lower[1][k] * b[0] +
                         upper[1][k] * b[1];
            }
        else
            ONE_BY_ONE(k, size) {
                out[k] = out[k] + lower[0][k] * x[unknown[0][k]] + lower[1][k] * x[unknown[1][k]];
            }
    }
};

// out = the terms' part of J x. Term t's entries are left in kept[t], or in the last of them.
template <int MOST, int WIDTH, int KEPT>
PORTABLE void predict_terms(const Model& model, const Batch<MOST, WIDTH>& batch,
                            Entries<MOST> (&kept)[KEPT], double* out) {
    for (int k = 0; k < MOST; ++k) out[k] = 0;
    for (int t = 0; t < model.term_count; ++t) {
        const Term& term = model.terms[t];
        Entries<MOST>& entries = kept[KEPT > 1 ? lesser(t, KEPT - 1) : 0];
        entries.read(term, batch);
        entries.predict(model.unknowns + term.lowest, term.place1 && term.mixes, batch.size(), out);
    }
}

// A batch of what the offsets are to explain: delta, less the terms' part of J x.
template <int MOST, int WIDTH, int KEPT>
PORTABLE const double* targets(const Model& model, const Batch<MOST, WIDTH>& batch,
                               Entries<MOST> (&kept)[KEPT], double (&spare)[MOST]) {
    const double* delta = model.delta + batch.start;
    stream<MOST>(model.delta, batch.start, model.pairs.rows);
    if (MOST > 1 && !model.term_count && !model.s12.data) return delta;
    predict_terms(model, batch, kept, spare);
    for (int k = 0; k < batch.size(); ++k) spare[k] = delta[k] - spare[k];
    if (!model.s12.data) return spare;
    double converted[MOST];
    const double* s12 = reals(model.s12, batch.start, batch.size(), converted);
    for (int k = 0; k < batch.size(); ++k) spare[k] += s12[k];
    return spare;
}

template <int MOST, int WIDTH>
PORTABLE const double* targets(const Model& model, const Batch<MOST, WIDTH>& batch,
                               double (&spare)[MOST]) {
    Entries<MOST> entries[1];
    return targets(model, batch, entries, spare);
}

// Which pairs belong together: by `keys`, or else in runs of `run` rows.
struct Events {
    i64 rows;
    Column keys;  // [rows] or null
    u64 first_row;
    u64 run;
};

template <int MOST>
PORTABLE const u64* read_events(const Events& events, i64 start, int size, u64 (&spare)[MOST]) {
    if (events.keys.data) {
        stream<MOST>(events.keys, start, events.rows);
        return integers(events.keys, start, size, spare);
    }
    u64 first = events.first_row + start;
    if (events.run == 1) {
        for (int k = 0; k < size; ++k) spare[k] = first + k;
        return spare;
    }
    // One division a batch, since each takes as long as the rest of a pair's work.
    u64 event = first / events.run, left = events.run - first % events.run;
    for (int k = 0; k < size; ++k) {
        spare[k] = event;
        if (!--left) ++event, left = events.run;
    }
    return spare;
}

#endif
