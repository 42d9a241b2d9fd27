// The pass of a robust fit. The references are `explain` in gpucal/_backends/model.py and `weigh`
// in numpy_backend.py, and the symbols are those of Weighed in base.py.
#ifndef GPUCAL_MIXTURE_H
#define GPUCAL_MIXTURE_H
#include "model.h"

// A channel's row of the table has three parts: the sums to which a pair adds the same for both
// hits, the other sums, and the inputs. A CPU adds to each of the first two as one vector.
enum { WEIGHT, CURVATURE, COST, SIGNAL, STRAY, EXPECTED_STRAY, ALIKE };
enum { PULL, SCATTER, FREEDOM, LEVERAGE };
enum { OFFSET, VARIANCE, BLUR, ODDS };
enum { OWN = 8, INPUTS = 12, ROW = 16 };

// As in model.py.
constexpr float LEAST_BACKGROUND = 1e-20f;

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
    // Variances are in units of this width, so that single precision has the range.
    double width;
    double log_width;
    double least_variance;
    float* weight;  // [model.pairs.rows]
    Table table;  // [model.pairs.channels * 16]
};

// A batch of an array that may be absent, and then has one value throughout.
template <int MOST>
struct Optional {
    const float* values;
    alignas(64) float batch[MOST];

    PORTABLE Optional(const float* values, float absent) : values(values) {
        for (int k = 0; k < MOST; ++k) batch[k] = absent;
    }

    PORTABLE void read(i64 start, int size, i64 rows) {
        if (!values) return;
        stream<MOST>(values, start, rows);
        for (int k = 0; k < size; ++k) batch[k] = values[start + k];
    }

    PORTABLE float operator[](int k) const { return batch[k]; }
};

// Zero where products with the power could be subnormal, which is slow.
PORTABLE float fourth_power(float x) {
    x = x < 1e-7f ? 0.0f : x;
    return (x * x) * (x * x);
}

// Residuals, pulls and sums have double precision, and a pair's probabilities single.
LOOP void run(const Weigh& args, Worker& worker) {
    constexpr int MOST = Worker::BATCH, PART = MOST > 16 ? 16 : MOST;
    double *table = worker.mine(args.table), per_width = 1 / args.width;
    const float width = args.width, log_width = args.log_width, least = args.least_variance;
    const float core_share = args.core, tail_share = args.tail / 2, far_share = args.far_tail / 4;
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
        alignas(64) double spare[MOST], apart[MOST], variance1[MOST], variance2[MOST];
        alignas(64) double blur[MOST], stray_odds[MOST];
        const double* target = targets(args.model, batch, spare);
        ONE_BY_ONE(k, size) {
            const double *a = table + batch.first[k] + INPUTS,
                         *b = table + batch.second[k] + INPUTS;
            apart[k] = a[OFFSET] - b[OFFSET];
            variance1[k] = a[VARIANCE], variance2[k] = b[VARIANCE];
            blur[k] = a[BLUR] + b[BLUR], stray_odds[k] = a[ODDS] * b[ODDS];
        }

        alignas(64) float alike[MOST][OWN], weights[MOST];
        alignas(64) double own1[MOST][4], own2[MOST][4];
        auto explain = [&](int k) {
            double residual = target[k] - apart[k];
            float r = lesser(fabs(residual) * per_width, 1e12);
            float v1 = by_charge1[k] * (float)variance1[k],
                  v2 = by_charge2[k] * (float)variance2[k];
            float odds = stray_odds[k];
            float precision = 1 / greater(v1 + v2, least);
            float z2 = r * r * precision, height = sqrtf(precision * 0.15915494f);
            // Each Gaussian is the fourth power of the next wider one.
            float widest = worker.exp(z2 * (-1.0f / 32)), wide = fourth_power(widest);
            float core = core_share * height * fourth_power(wide);
            float tail = tail_share * height * wide, far = far_share * height * widest;
            float stray = greater(odds * background[k] * width, LEAST_BACKGROUND);
            float total = core + tail + far + stray + talk_odds[k] * spike[k] * width;
            float per_total = 1 / total, per_odds = 1 / (1 + odds + talk_odds[k]);

            float as_signal = core + tail + far > 1e-15f * total ? per_total : 0.0f;
            float signal = (core + tail + far) * as_signal;
            float u1 = (core + tail / 4 + far / 16) * as_signal;
            float u2 = (core + tail / 16 + far / 256) * as_signal;
            float scale = lesser(given[k] * precision, 3e38f), weight = weights[k] = u1 * scale;
            alike[k][WEIGHT] = weight;
            alike[k][CURVATURE] = (u1 - (u2 - u1 * u1) * z2) * scale;
            alike[k][COST] = given[k] * (log_width - worker.log(total * per_odds));
            alike[k][SIGNAL] = signal;
            alike[k][STRAY] = stray * per_total;
            alike[k][EXPECTED_STRAY] = odds * per_odds;
            // Nothing reads these cells, but a compiler vectorises only rows that are whole.
            alike[k][ALIKE] = u1, alike[k][ALIKE + 1] = u2;

            float freedom = greater(signal - u1 * (float)blur[k] * precision, 0.0f);
            auto share = [&](double* own, double sign, float f) {
                own[PULL] = sign * weight * residual;
                own[SCATTER] = f * (u1 * z2);
                own[FREEDOM] = f * freedom;
                own[LEVERAGE] = f * (f * freedom);
            };
            float per_sum = 1 / (v1 + v2);
            share(own1[k], 1, v1 * per_sum);
            share(own2[k], -1, v2 * per_sum);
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
