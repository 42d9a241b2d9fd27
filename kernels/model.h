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

// The entries of J for one hit of each pair: `lower` at `unknown`, and `upper` at the next.
template <int MOST>
struct Entries {
    int unknown[MOST];
    double lower[MOST], upper[MOST];

    PORTABLE Entries(const Term& term, const Batch<MOST>& batch, bool second) {
        const float* slopes = second ? term.slope2 : term.slope1;
        const float* places = second ? term.place2 : term.place1;
        const u32* channel = second ? batch.second : batch.first;
        double sign = second ? -1 : 1;
        for (int k = 0; k < batch.size; ++k) {
            unknown[k] = term.starts ? term.starts[channel[k]] : 0;
            lower[k] = slopes ? sign * slopes[batch.start + k] : sign;
        }
        if (!places) return;
        float last = (float)term.last_place;
        for (int k = 0; k < batch.size; ++k) {
            float place = places[batch.start + k];
            int below = (int)lesser(last, place);
            unknown[k] += below;
            upper[k] = lower[k] * (place - (float)below);
            lower[k] -= upper[k];
        }
    }
};

// out = J x. Channel c's offset is offsets[c * width].
template <int MOST>
PORTABLE void predict(const Model& model, const Batch<MOST>& batch, const double* offsets,
                      i64 width, double* out) {
    for (int k = 0; k < batch.size; ++k)
        out[k] = offsets[batch.first[k] * width] - offsets[batch.second[k] * width];
    for (int hit = 0; hit < 2 * model.term_count; ++hit) {
        const Term term = model.terms[hit / 2];
        const double* x = model.unknowns + term.lowest;
        Entries<MOST> entries(term, batch, hit % 2);
        for (int k = 0; k < batch.size; ++k) {
            const double* at = x + entries.unknown[k];
            out[k] += entries.lower[k] * at[0] + (term.place1 ? entries.upper[k] * at[1] : 0.0);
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
