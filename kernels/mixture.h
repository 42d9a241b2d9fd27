// The pass of a robust fit. The references are `explain` in gpucal/_backends/model.py and `weigh`
// in numpy_backend.py, and the symbols are those of Weighed in base.py.
#ifndef GPUCAL_MIXTURE_H
#define GPUCAL_MIXTURE_H
#include "model.h"

// A channel's row of the table: the sums in the order of Weighed, and at its end the inputs.
enum { WEIGHT, PULL, CURVATURE, COST, SIGNAL, STRAY, EXPECTED_STRAY, SCATTER, FREEDOM, LEVERAGE };
enum { OFFSET = 12, VARIANCE, BLUR, ODDS, ROW };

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

// Zero where the power would be subnormal, which is slow.
PORTABLE double fourth_power(double x) {
    x = x < 1e-75 ? 0.0 : x;
    return (x * x) * (x * x);
}

LOOP void run(const Weigh& args, Worker& worker) {
    constexpr int MOST = Worker::BATCH;
    double* table = worker.mine(args.table);
    worker.batches(0, args.model.pairs.rows, [&](i64 start, int size) {
        Batch<MOST, ROW> batch(args.model.pairs, start, size);
        double r[MOST], given[MOST], background[MOST], talk_odds[MOST], spike[MOST];
        double v1[MOST], v2[MOST], blur[MOST], odds[MOST];
        stream<MOST>(args.background, start, args.model.pairs.rows);
        stream<MOST>(args.weight, start, args.model.pairs.rows);
        const double* target = targets(args.model, batch, r);
        read_floats(args.model.pairs.weight, start, size, given, 1);
        read_floats(args.background, start, size, background, 0);
        read_floats(args.cross_talk, start, size, talk_odds, 0);
        read_floats(args.spike, start, size, spike, 0);
        read_floats(args.by_charge1, start, size, v1, 1);
        read_floats(args.by_charge2, start, size, v2, 1);
        ONE_BY_ONE(k, size) {
            const double *a = table + batch.first[k], *b = table + batch.second[k];
            r[k] = target[k] - (a[OFFSET] - b[OFFSET]);
            v1[k] *= a[VARIANCE];
            v2[k] *= b[VARIANCE];
            blur[k] = a[BLUR] + b[BLUR];
            odds[k] = a[ODDS] * b[ODDS];
        }

        double sums[FREEDOM + 1][MOST], share[MOST];
        for (int k = 0; k < size; ++k) {
            double precision = 1 / greater(v1[k] + v2[k], args.least_variance);
            double z2 = r[k] * r[k] * precision, height = sqrt(precision * 0.15915494309189535);
            // Each Gaussian is the fourth power of the next wider one.
            double widest = worker.exp(z2 * (-1.0 / 32)), wide = fourth_power(widest);
            double core = args.core * height * fourth_power(wide);
            double tail = args.tail / 2 * height * wide, far = args.far_tail / 4 * height * widest;
            double stray = odds[k] * background[k];
            double total = core + tail + far + stray + talk_odds[k] * spike[k] + 1e-300;
            double per_total = 1 / total, per_odds = 1 / (1 + odds[k] + talk_odds[k]);

            double signal = (core + tail + far) * per_total;
            double u1 = (core + tail / 4 + far / 16) * per_total;
            double u2 = (core + tail / 16 + far / 256) * per_total;
            double scale = given[k] * args.unit * precision;
            // The sums must hold the weight as later passes read it.
            float weight = (float)lesser(u1 * scale, 3e38);
            args.weight[start + k] = weight;
            sums[WEIGHT][k] = weight;
            sums[PULL][k] = weight * r[k];
            sums[CURVATURE][k] = (u1 - (u2 - u1 * u1) * z2) * scale;
            sums[COST][k] = -given[k] * worker.log(total * per_odds);
            sums[SIGNAL][k] = signal;
            sums[STRAY][k] = stray * per_total;
            sums[EXPECTED_STRAY][k] = odds[k] * per_odds;
            sums[SCATTER][k] = u1 * z2;
            sums[FREEDOM][k] = greater(signal - u1 * blur[k] * precision, 0.0);
            share[k] = v1[k] / (v1[k] + v2[k]);
        }

        ONE_BY_ONE(k, size) {
            auto add = [&](double* row, double sign, double f) {
                worker.add_two(row + WEIGHT, sums[WEIGHT][k], sign * sums[PULL][k]);
                worker.add_two(row + CURVATURE, sums[CURVATURE][k], sums[COST][k]);
                worker.add_two(row + SIGNAL, sums[SIGNAL][k], sums[STRAY][k]);
                worker.add_two(row + EXPECTED_STRAY, sums[EXPECTED_STRAY][k], f * sums[SCATTER][k]);
                worker.add_two(row + FREEDOM, f * sums[FREEDOM][k], f * f * sums[FREEDOM][k]);
            };
            batch.look_ahead(k, table, batch.AHEAD);
            batch.look_ahead(k, table + OFFSET, batch.AHEAD);
            add(table + batch.first[k], 1, share[k]);
            add(table + batch.second[k], -1, 1 - share[k]);
        }
    });
}

#endif
