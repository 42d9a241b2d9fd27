// The pass of a robust fit. The references are `explain` in gpucal/_backends/mixture.py and
// `evaluate` in numpy_backend.py, and the symbols are those of Evaluation in base.py.
#ifndef GPUCAL_MIXTURE_H
#define GPUCAL_MIXTURE_H
#include "passes.h"

// A channel's inputs, and its sums, which fill one cache line.
enum { OFFSET, VARIANCE, FITTED, ODDS, INPUTS };
enum { WEIGHT, PULL, CURVATURE, SIGNAL };
enum { STRAY, EXPECTED_STRAY, SCATTER, FREEDOM };
constexpr int SUMS = 8;

// As in mixture.py. A row of the histograms has the fields of Histograms.
constexpr int BINS = 768, CHARGE_BINS = 64, HISTOGRAMS = 10;
constexpr float LEAST_BACKGROUND = 1e-20f, SIDEBAND = 2.5f;

struct Evaluate {
    Model model;  // with the given weights
    Column s12;  // [model.pairs.rows] or null
    const double* inputs;  // [model.pairs.channels * 4]
    // For each bin of |t1 - t2|, and of charge.
    const float* background;  // [768]
    const float* by_charge;  // [64] or null
    // At each pair: its hits' bins of charge, and the odds and density of cross-talk.
    const float* charge1;  // [model.pairs.rows] or null
    const float* charge2;  // [model.pairs.rows] or null
    const float* cross_talk;  // [model.pairs.rows] or null
    const float* spike;  // [model.pairs.rows] or null
    // The shares of the Gaussians with 1, 4 and 16 times the variance.
    double core;
    double tail;
    double far_tail;
    // Variances and densities are in units of this width, so that single precision has the range.
    double width;
    double least_variance;
    double newton;
    int learns;
    float* weight;  // [model.pairs.rows]
    Table table;  // [model.pairs.channels * 8]
    Table histograms;  // [7680]
    double* cost;  // [1]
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

// Sixteen bins to each doubling of 1 + |x|, read off the bits of a float.
LOOP u32 bin_of(float x, Worker& worker) {
    return lesser<u32>((worker.bits(1 + fabsf(x)) >> 19) - (127 << 4), BINS - 1);
}

PORTABLE u32 charge_bin(float place) { return lesser<u32>((int)place, CHARGE_BINS - 1); }

// Residuals and sums have double precision, and a pair's probabilities single.
LOOP void run(const Evaluate& args, Worker& worker) {
    constexpr int MOST = Worker::BATCH, KEPT = MOST > 1 ? 4 : 1;
    const Model& model = args.model;
    double *table = worker.mine(args.table), *histograms = worker.mine(args.histograms);
    double per_width = 1 / args.width, cost = 0;
    const float width = args.width, least = args.least_variance, newton = args.newton;
    const float core_share = args.core, tail_share = args.tail / 2, far_share = args.far_tail / 4;
    Optional<MOST> given(model.pairs.weight, 1), talk_odds(args.cross_talk, 0);
    Optional<MOST> spike(args.spike, 0), charge1(args.charge1, 0), charge2(args.charge2, 0);
    worker.batches(0, model.pairs.rows, [&](i64 start, int size) {
        Batch<MOST, SUMS> batch(model.pairs, start, size);
        i64 rows = model.pairs.rows;
        stream<MOST>(args.weight, start, rows), stream<MOST>(args.s12, start, rows);
        given.read(start, size, rows), talk_odds.read(start, size, rows);
        spike.read(start, size, rows), charge1.read(start, size, rows);
        charge2.read(start, size, rows);

        alignas(64) double spare[MOST], spare_s12[MOST], force[MOST], apart[MOST];
        alignas(64) double variance1[MOST], variance2[MOST], fitted[MOST], all_odds[MOST];
        alignas(64) float raw[MOST], density[MOST];
        alignas(64) u32 raw_bin[MOST];
        Entries<MOST> kept[KEPT];
        const double* target = targets(model, batch, kept, spare);
        const double* s12 = reals(args.s12, start, size, spare_s12);
        for (int k = 0; k < size; ++k) {
            raw[k] = (model.delta[start + k] + s12[k]) * per_width;
            raw_bin[k] = bin_of(raw[k], worker);
        }
        ONE_BY_ONE(k, size) {
            const double *a = args.inputs + batch.first[k] / 2,
                         *b = args.inputs + batch.second[k] / 2;
            apart[k] = a[OFFSET] - b[OFFSET];
            variance1[k] = a[VARIANCE], variance2[k] = b[VARIANCE];
            fitted[k] = a[FITTED] + b[FITTED], all_odds[k] = a[ODDS] * b[ODDS];
            density[k] = args.background[raw_bin[k]];
        }
        if (args.by_charge) ONE_BY_ONE(k, size) {
                variance1[k] *= args.by_charge[charge_bin(charge1[k])];
                variance2[k] *= args.by_charge[charge_bin(charge2[k])];
            }

        // Short loops let a CPU overlap the long waits for roots and quotients. Between them, it
        // asks for this batch's sums and the next one's inputs, a quarter at a time.
        auto look_ahead = [&](int quarter) {
            if (MOST > 1 && batch.is_far) ONE_BY_ONE(n, MOST / 4) {
                    int k = quarter * MOST / 4 + n;
                    fetch(table + batch.first[k]), fetch(table + batch.second[k]);
                    fetch(args.inputs + batch.first[k + batch.AHEAD] / 2);
                    fetch(args.inputs + batch.second[k + batch.AHEAD] / 2);
                }
        };
        alignas(64) float r[MOST], precision[MOST], root[MOST], z2[MOST], share[MOST], widest[MOST];
        look_ahead(0);
        for (int k = 0; k < size; ++k) {
            float residual = (target[k] - apart[k]) * per_width;
            float v1 = variance1[k], sum = v1 + (float)variance2[k];
            r[k] = lesser(greater(residual, -1e12f), 1e12f);
            precision[k] = 1 / greater(sum, least), share[k] = v1 / sum;
            z2[k] = r[k] * r[k] * precision[k], root[k] = sqrtf(precision[k]);
        }
        look_ahead(1);
        for (int k = 0; k < size; ++k) widest[k] = worker.exp(z2[k] * (-1.0f / 32));

        alignas(64) float signal[MOST], u1[MOST], u2[MOST], stray[MOST], expected[MOST];
        alignas(64) float likelihood[MOST], costs[MOST], outlying[MOST];
        look_ahead(2);
        for (int k = 0; k < size; ++k) {
            // Each Gaussian is the fourth power of the next wider one.
            float height = root[k] * 0.39894228f, wide = fourth_power(widest[k]),
                  odds = all_odds[k];
            float core = core_share * height * fourth_power(wide);
            float tail = tail_share * height * wide, far = far_share * height * widest[k];
            float background = greater(odds * density[k], LEAST_BACKGROUND);
            float total = core + tail + far + background + talk_odds[k] * spike[k] * width;
            float per_total = 1 / total, per_odds = 1 / (1 + odds + talk_odds[k]);
            float as_signal = core + tail + far > 1e-15f * total ? per_total : 0.0f;
            signal[k] = (core + tail + far) * as_signal;
            u1[k] = (core + tail / 4 + far / 16) * as_signal;
            u2[k] = (core + tail / 16 + far / 256) * as_signal;
            stray[k] = background * per_total, expected[k] = odds * per_odds;
            likelihood[k] = total * per_odds, outlying[k] = (background + far) * per_total;
        }
        look_ahead(3);
        for (int k = 0; k < size; ++k) costs[k] = -given[k] * worker.log(likelihood[k]);

        alignas(64) float weight[MOST], curvature[MOST], freedom[MOST];
        for (int k = 0; k < size; ++k) {
            float scale = lesser(given[k] * precision[k], 3e38f);
            float softening = (u2[k] - u1[k] * u1[k]) * z2[k] * scale;
            weight[k] = u1[k] * scale, curvature[k] = weight[k] - softening;
            args.weight[start + k] = weight[k] - newton * softening;
            float left = signal[k] - u1[k] * (float)fitted[k] * precision[k];
            freedom[k] = given[k] * greater(left, 0.0f);
        }
        // A CPU turns columns into rows four at a time, and only once for both hits.
        alignas(64) float moments[MOST][4], counts[MOST][4];
        for (int k = 0; k < size; ++k) {
            moments[k][WEIGHT] = weight[k], moments[k][PULL] = weight[k] * r[k] * width;
            moments[k][CURVATURE] = curvature[k], moments[k][SIGNAL] = given[k] * signal[k];
        }
        for (int k = 0; k < size; ++k) {
            float g = given[k];
            counts[k][STRAY] = g * stray[k], counts[k][EXPECTED_STRAY] = g * expected[k];
            counts[k][SCATTER] = g * (u1[k] * z2[k]), counts[k][FREEDOM] = freedom[k];
        }
        ONE_BY_ONE(k, size) {
            double *a = table + batch.first[k], *b = table + batch.second[k];
            double own = share[k], other = 1 - own;
            worker.add_four(a, moments[k], {1, 1, 1, 1});
            worker.add_four(a + 4, counts[k], {1, 1, own, own});
            worker.add_four(b, moments[k], {1, -1, 1, 1});
            worker.add_four(b + 4, counts[k], {1, 1, other, other});
            cost += costs[k];
        }

        if (args.learns) {
            alignas(64) u32 pull_bin[MOST], centre_bin[MOST];
            alignas(64) float by_pull[MOST][4], beside[MOST], in_sideband[MOST];
            for (int k = 0; k < size; ++k) {
                float g = given[k], distance = fabsf(r[k]);
                pull_bin[k] = bin_of(r[k] * root[k], worker);
                centre_bin[k] = bin_of(raw[k] - r[k], worker);
                by_pull[k][0] = g, by_pull[k][1] = g * signal[k];
                by_pull[k][2] = g * (signal[k] * z2[k]), by_pull[k][3] = freedom[k];
                beside[k] = distance > SIDEBAND / 2 ? g : 0.0f;
                in_sideband[k] = distance > SIDEBAND ? g * outlying[k] : 0.0f;
            }
            ONE_BY_ONE(k, size) {
                double* of_raw = histograms + HISTOGRAMS * raw_bin[k] + 4;
                worker.add_four(histograms + HISTOGRAMS * pull_bin[k], by_pull[k], {1, 1, 1, 1});
                worker.add_two(of_raw, given[k], beside[k]);
                worker.add(of_raw + 2, (double)in_sideband[k]);
                worker.add(histograms + HISTOGRAMS * centre_bin[k] + 7,
                           (double)counts[k][EXPECTED_STRAY]);
            }
        }
        if (args.learns && args.by_charge) ONE_BY_ONE(k, size) {
                double *a = histograms + HISTOGRAMS * charge_bin(charge1[k]) + 8,
                       *b = histograms + HISTOGRAMS * charge_bin(charge2[k]) + 8;
                double own = share[k], other = 1 - own;
                worker.add_two(a, own * counts[k][SCATTER], own * freedom[k]);
                worker.add_two(b, other * counts[k][SCATTER], other * freedom[k]);
            }
        if (!model.term_count) return;
        for (int k = 0; k < size; ++k) force[k] = moments[k][PULL];
        spread_terms(model, batch, kept, true, force, false, worker);
    });
    worker.total(args.cost, cost);
}

#endif
