// The pass of a robust fit. The references are `explain` in gpucal/_backends/model.py and `weigh`
// in numpy_backend.py, and the symbols are those of Weighed in base.py.
#ifndef GPUCAL_MIXTURE_H
#define GPUCAL_MIXTURE_H
#include "model.h"

// A channel's row of the table has three parts, each of which a CPU moves as one vector: the sums
// to which a pair adds the same for both hits, the other sums, and the inputs.
enum { WEIGHT, CURVATURE, COST, SIGNAL, STRAY, EXPECTED_STRAY, ALIKE };
enum { PULL, SCATTER, FREEDOM, LEVERAGE };
enum { OFFSET, VARIANCE, BLUR, ODDS };
enum { OWN = 8, INPUTS = 12, ROW = 16 };

struct Weigh {
    Model model;  // with the given weights
    // The Mixture's curves and links, at each pair.
    const float* background;  // [model.pairs.rows]
    const float* by_charge1;  // [model.pairs.rows] or null
    const float* by_charge2;  // [model.pairs.rows] or null
    const float* cross_talk;  // [model.pairs.rows] or null
    const float* spike;  // [model.pairs.rows] or null
    // The shares of the Gaussians with 1, 4 and 16 times the variance.
    double core;
    double tail;
    double far_tail;
    double least_variance;
    double unit;
    float* weight;  // [model.pairs.rows]
    Table table;  // [model.pairs.channels * 16]
};

// A batch of an array that may be absent, and then has one value throughout.
template <int MOST>
struct Optional {
    const float* values;
    alignas(64) double batch[MOST];

    PORTABLE Optional(const float* values, double absent) : values(values) {
        for (int k = 0; k < MOST; ++k) batch[k] = absent;
    }

    PORTABLE void read(i64 start, int size, i64 rows) {
        if (!values) return;
        stream<MOST>(values, start, rows);
        for (int k = 0; k < size; ++k) batch[k] = values[start + k];
    }

    PORTABLE double operator[](int k) const { return batch[k]; }
};

// Zero where the power would be subnormal, which is slow.
PORTABLE double fourth_power(double x) {
    x = x < 1e-75 ? 0.0 : x;
    return (x * x) * (x * x);
}

LOOP void run(const Weigh& args, Worker& worker) {
    constexpr int MOST = Worker::BATCH, PART = MOST > 16 ? 16 : MOST;
    double* table = worker.mine(args.table);
    Optional<MOST> given(args.model.pairs.weight, 1), background(args.background, 0);
    Optional<MOST> talk_odds(args.cross_talk, 0), spike(args.spike, 0);
    Optional<MOST> by_charge1(args.by_charge1, 1), by_charge2(args.by_charge2, 1);
    worker.batches(0, args.model.pairs.rows, [&](i64 start, int size) {
        Batch<MOST, ROW> batch(args.model.pairs, start, size);
        i64 rows = args.model.pairs.rows;
        stream<MOST>(args.weight, start, rows);
        given.read(start, size, rows), background.read(start, size, rows);
        talk_odds.read(start, size, rows), spike.read(start, size, rows);
        by_charge1.read(start, size, rows), by_charge2.read(start, size, rows);
        alignas(64) double spare[MOST], first[MOST][4], second[MOST][4];
        const double* target = targets(args.model, batch, spare);
        ONE_BY_ONE(k, size) {
            worker.copy_all(table + batch.first[k] + INPUTS, first[k]);
            worker.copy_all(table + batch.second[k] + INPUTS, second[k]);
        }

        alignas(64) double alike[MOST][OWN], own1[MOST][4], own2[MOST][4];
        float weights[MOST];
        auto explain = [&](int k) {
            const double *a = first[k], *b = second[k];
            double r = target[k] - (a[OFFSET] - b[OFFSET]), odds = a[ODDS] * b[ODDS];
            double v1 = by_charge1[k] * a[VARIANCE], v2 = by_charge2[k] * b[VARIANCE];
            double precision = 1 / greater(v1 + v2, args.least_variance);
            double z2 = r * r * precision, height = sqrt(precision * 0.15915494309189535);
            // Each Gaussian is the fourth power of the next wider one.
            double widest = worker.exp(z2 * (-1.0 / 32)), wide = fourth_power(widest);
            double core = args.core * height * fourth_power(wide);
            double tail = args.tail / 2 * height * wide, far = args.far_tail / 4 * height * widest;
            double stray = odds * background[k];
            double total = core + tail + far + stray + talk_odds[k] * spike[k] + 1e-300;
            double per_total = 1 / total, per_odds = 1 / (1 + odds + talk_odds[k]);

            double signal = (core + tail + far) * per_total;
            double u1 = (core + tail / 4 + far / 16) * per_total;
            double u2 = (core + tail / 16 + far / 256) * per_total;
            double scale = given[k] * args.unit * precision;
            // The sums must hold the weight as later passes read it.
            float weight = weights[k] = (float)lesser(u1 * scale, 3e38);
            alike[k][WEIGHT] = weight;
            alike[k][CURVATURE] = (u1 - (u2 - u1 * u1) * z2) * scale;
            alike[k][COST] = -given[k] * worker.log(total * per_odds);
            alike[k][SIGNAL] = signal;
            alike[k][STRAY] = stray * per_total;
            alike[k][EXPECTED_STRAY] = odds * per_odds;
            // Nothing reads these cells, but a compiler vectorises only rows that are whole.
            alike[k][ALIKE] = u1, alike[k][ALIKE + 1] = u2;

            double freedom = greater(signal - u1 * (a[BLUR] + b[BLUR]) * precision, 0.0);
            auto share = [&](double* own, double sign, double f) {
                own[PULL] = sign * weight * r;
                own[SCATTER] = f * (u1 * z2);
                own[FREEDOM] = f * freedom;
                own[LEVERAGE] = f * (f * freedom);
            };
            double f = v1 / (v1 + v2);
            share(own1[k], 1, f);
            share(own2[k], -1, 1 - f);
        };
        // In parts, so that the next batch's rows arrive during the arithmetic.
        for (int part = 0; part < size; part += PART) {
            ONE_BY_ONE(k, PART) {
                batch.look_ahead(part + k, table, batch.AHEAD);
                batch.look_ahead(part + k, table + OWN, batch.AHEAD);
            }
            for (int k = part, end = lesser(part + PART, size); k < end; ++k) explain(k);
        }

        for (int k = 0; k < size; ++k) args.weight[start + k] = weights[k];
        ONE_BY_ONE(k, size) {
            worker.add_all(table + batch.first[k], alike[k], ALIKE);
            worker.add_all(table + batch.second[k], alike[k], ALIKE);
            worker.add_all(table + batch.first[k] + OWN, own1[k]);
            worker.add_all(table + batch.second[k] + OWN, own2[k]);
        }
    });
}

#endif
