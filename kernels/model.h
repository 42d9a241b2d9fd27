// A pair's predicted difference J x and its residual, as in gpucal/_backends/model.py.
#ifndef GPUCAL_MODEL_H
#define GPUCAL_MODEL_H
#include "common.h"

// A hit is late by slope * x[lowest + start + place]. A place between two whole numbers mixes
// those two unknowns. An absent start or place is zero, and an absent slope one.
struct Term {
    i64 rows;
    i64 channels;
    i64 lowest;
    const int* starts;  // [channels] or null
    const float* place1;  // [rows] or null
    const float* place2;  // [rows] or null
    const float* slope1;  // [rows] or null
    const float* slope2;  // [rows] or null
    int last_place;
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

// One hit's entries of J: `lower` at `unknown`, and with a place `upper` at the next.
struct Entry {
    i64 unknown;
    double lower, upper;
};

PORTABLE Entry entry_of(const Term& term, bool second, u32 channel, i64 n) {
    const float* slopes = second ? term.slope2 : term.slope1;
    double slope = slopes ? slopes[n] : 1.0;
    if (second) slope = -slope;
    i64 start = term.starts ? term.starts[channel] : 0;
    if (!term.place1) return {start, slope, 0.0};
    float place = (second ? term.place2 : term.place1)[n];
    int below = place < (float)term.last_place ? (int)place : term.last_place;
    double upper = slope * ((double)place - below);
    return {start + below, slope - upper, upper};
}

// out = J x. Channel c's offset is offsets[c * width].
template <int MOST>
PORTABLE void predict(const Model& model, const Batch<MOST>& batch, const double* offsets,
                      i64 width, double* out) {
    for (int k = 0; k < batch.size; ++k)
        out[k] = offsets[batch.first[k] * width] - offsets[batch.second[k] * width];
    for (int t = 0; t < model.term_count; ++t) {
        const Term term = model.terms[t];
        const double* x = model.unknowns + term.lowest;
        for (int k = 0; k < batch.size; ++k) {
            Entry a = entry_of(term, false, batch.first[k], batch.start + k);
            Entry b = entry_of(term, true, batch.second[k], batch.start + k);
            double late = a.lower * x[a.unknown] + b.lower * x[b.unknown];
            if (term.place1) late += a.upper * x[a.unknown + 1] + b.upper * x[b.unknown + 1];
            out[k] += late;
        }
    }
}

// out = delta - J x.
template <int MOST>
PORTABLE void residuals(const Model& model, const Batch<MOST>& batch, const double* offsets,
                        i64 width, double* out) {
    predict(model, batch, offsets, width, out);
    for (int k = 0; k < batch.size; ++k) out[k] = model.delta[batch.start + k] - out[k];
    if (!model.s12.data) return;
    double s12[MOST];
    read_reals(model.s12, batch.start, batch.size, s12);
    for (int k = 0; k < batch.size; ++k) out[k] += s12[k];
}

// Which pairs belong together: by `keys`, or else in runs of `run` rows.
struct Events {
    i64 rows;
    Column keys;  // [rows] or null
    u64 first_row;
    u64 run;
};

PORTABLE void read_events(const Events& events, i64 start, int size, u64* out) {
    if (events.keys.data) return read_integers(events.keys, start, size, out);
    for (int k = 0; k < size; ++k) out[k] = events.first_row + start + k;
    if (events.run > 1)
        for (int k = 0; k < size; ++k) out[k] /= events.run;
}

#endif
