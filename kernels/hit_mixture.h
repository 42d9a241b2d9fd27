// The pass of a robust fit over whole events. The reference is gpucal/_backends/hit_mixture.py.
#ifndef GPUCAL_HIT_MIXTURE_H
#define GPUCAL_HIT_MIXTURE_H
#include "local_fit.h"
#include "mixture.h"

// As in hit_mixture.py.
constexpr double OUTLYING = 12.25, UNTESTED = 1e-6, LEAST_FREEDOM = 0.05, REMOTE = 9;
constexpr int MOST_TRIMMINGS = 40;

struct EvaluateHits {
    Evaluate of;  // its `weight` gets w
    Grouping grouping;
    double usual_odds;
    int chooses;  // else it reads the choices
    u16* choices;  // [of.model.pairs.rows]; twice the bin of background, and one if trimmed
    float* damped;  // [of.model.pairs.rows] or null; gets w + newton (c - w)
};

// Refits without the outliers, which lose their weight, until none is left.
template <int K, class Team, class Value>
ON_WORKER void trim(const Event<K, Team>& event, float* weight, Value value, LocalFit<K>& fit) {
    for (int round = 0; round < MOST_TRIMMINGS; ++round) {
        double worst = 0, square = 0, freedom = 0;
        auto studentised = [&](i64 n, u32 channel, const Row<K>& row) {
            double w = weight[n], r = value(n, channel) - fit.fitted(row);
            double left = 1 - w * fit.variance(row);
            square += 2 * w * r * r, freedom += w ? left : 0;
            return left > UNTESTED ? 2 * w * r * r / left : 0;
        };
        event.each([&](i64 n, u32 channel, const Row<K>& row) {
            worst = greater(worst, studentised(n, channel, row));
        });
        worst = event.team.most(worst);
        square = event.team.sum(square), freedom = event.team.sum(freedom);
        if (!(worst > OUTLYING) || freedom < 1.5) return;
        double bar = lesser(worst * (freedom > 20.5 ? 0.7 : 1 - UNTESTED), 3 * square / freedom);
        LocalFit<K> next;
        event.each([&](i64 n, u32 channel, const Row<K>& row) {
            if (studentised(n, channel, row) > greater(bar, OUTLYING)) weight[n] = 0;
            next.add(row, weight[n], value(n, channel));
        });
        next.solve(event.team);
        fit = next;
    }
}

// Times are in widths, and variances in units of a pair's. Returns this member's share of the cost.
template <int K, class Team, class Worker>
ON_WORKER double evaluate(const EvaluateHits& args, const Event<K, Team>& event, Worker& worker) {
    const Evaluate& of = args.of;
    const double per_width = 1 / of.width;
    double *table = worker.mine(of.table), *histograms = worker.mine(of.histograms);
    auto input = [&](u32 channel, int which) { return of.inputs[INPUTS * (u64)channel + which]; };
    auto value = [&](i64 n, u32 channel) {
        double late = input(channel, OFFSET) + by_terms(of.model, n, channel);
        return (of.model.delta[n] - late) * per_width;
    };
    auto variance = [&](i64 n, u32 channel) {
        double factor = of.by_charge ? of.by_charge[charge_bin(of.charge1[n])] : 1;
        return greater(input(channel, VARIANCE) * factor, of.least_variance / 2);
    };

    LocalFit<K> plain, trimmed, weighted;
    double offsets = 0, cost = 0;
    event.each([&](i64 n, u32 channel, const Row<K>& row) {
        of.weight[n] =
            args.chooses || args.choices[n] % 2 == 0 ? (float)(0.5 / variance(n, channel)) : 0;
        plain.add(row, 1, 0);
        trimmed.add(row, of.weight[n], value(n, channel));
        offsets += input(channel, OFFSET);
    });
    plain.solve(event.team), trimmed.solve(event.team);
    offsets = event.team.sum(offsets);
    if (args.chooses) trim(event, of.weight, value, trimmed);

    const double total_weight = 1 / (trimmed.matrix[0][0] + 1e-300);
    const double per_other = 1.0 / (event.end - event.begin - 1);
    event.each([&](i64 n, u32 channel, const Row<K>& row) {
        double time = value(n, channel), own = variance(n, channel), w = of.weight[n];
        double r = time - trimmed.fitted(row), doubt = trimmed.variance(row);
        double left = w ? 1 - w * doubt : own / (own + doubt / 2);
        const bool is_tested = !w || left > UNTESTED;
        if (w) r = is_tested ? r / left : 0;
        left = greater(left, 0.0), r = lesser(greater(r, -1e12), 1e12);
        double offset = input(channel, OFFSET), precision = 1 / own;
        float z2 = (float)lesser(r * r * left * precision, 1e30);
        double centre = (offset - (offsets - offset) * per_other) * per_width;
        if (args.chooses) args.choices[n] = (u16)(2 * bin_of((float)(r + centre), worker) + !w);
        const u32 raw_bin = args.choices[n] / 2;

        float height = sqrtf((float)(greater(left, LEAST_FREEDOM) * precision)) * 0.39894228f;
        float widest = worker.exp(z2 * (-1.0f / 32)), wide = fourth_power(widest);
        float core = (float)of.core * height * fourth_power(wide);
        float tail = (float)of.tail / 2 * height * wide;
        float far = (float)of.far_tail / 4 * height * widest;
        float odds = (float)(input(channel, ODDS) * args.usual_odds);
        float background = greater(odds * of.background[raw_bin], LEAST_BACKGROUND);
        float total = core + tail + far + background, per_total = 1 / total;
        float as_signal = core + tail + far > 1e-15f * total ? per_total : 0.0f;
        float u1 = (core + tail / 4 + far / 16) * as_signal;
        float u2 = (core + tail / 16 + far / 256) * as_signal, per_odds = 1 / (1 + odds);
        double scale = precision / 2;
        if (K > 1 && is_tested) {
            double remoteness = (w ? doubt / left : doubt) * (total_weight - w) - 1;
            if (remoteness > REMOTE) scale *= REMOTE * REMOTE / (remoteness * remoteness);
        }
        double weight = u1 * scale, softening = (u2 - u1 * u1) * z2 * scale;
        of.weight[n] = (float)weight;
        if (args.damped) args.damped[n] = (float)greater(weight - of.newton * softening, 0.0);
        weighted.add(row, of.weight[n], time);

        double count = greater(1 - plain.variance(row), 0.0), expected = odds * per_odds;
        double signal = is_tested ? (core + tail + far) * as_signal : 0;
        double stray = is_tested ? background * per_total : expected;
        double freedom = greater(signal - u1 * input(channel, FITTED) * left * precision, 0.0);
        double* sums = table + SUMS * (u64)channel;
        worker.add(sums + WEIGHT, 2 * left * weight);
        worker.add_two(sums + CURVATURE, 2 * left * (weight - softening), 2 * count * signal);
        worker.add_two(sums + 4 + STRAY, 2 * count * stray, 2 * count * expected);
        worker.add_two(sums + 4 + SCATTER, left * u1 * z2, left * freedom);
        cost -= count * worker.log(total * per_odds);
        if (!of.learns) return;

        double* by_pull = histograms + HISTOGRAMS * bin_of(sqrtf(z2), worker);
        worker.add_two(by_pull, count * is_tested, count * signal);
        worker.add_two(by_pull + 2, count * signal * z2, count * freedom);
        double* by_raw = histograms + HISTOGRAMS * raw_bin + 4;
        worker.add_two(by_raw, count, fabs(r) > SIDEBAND / 2 ? count : 0);
        if (fabs(r) > SIDEBAND) worker.add(by_raw + 2, count * (background + far) * per_total);
        worker.add(histograms + HISTOGRAMS * bin_of((float)centre, worker) + 7, count * expected);
        if (of.by_charge)
            worker.add_two(histograms + HISTOGRAMS * charge_bin(of.charge1[n]) + 8, left * u1 * z2,
                           left * freedom);
    });

    weighted.solve(event.team);
    event.each([&](i64 n, u32 channel, const Row<K>& row) {
        double pull = 2 * of.weight[n] * (value(n, channel) - weighted.fitted(row)) * of.width;
        worker.add(table + SUMS * (u64)channel + PULL, pull);
        spread_to_terms(of.model, n, channel, pull, false, worker);
    });
    return cost;
}

LOOP void run(const EvaluateHits& args, Worker& worker) {
    double cost = 0;
    each_event(args.grouping, args.of.model.pairs.first, worker,
               [&](const auto& event) { cost += evaluate(args, event, worker); });
    worker.total(args.of.cost, cost);
}

#endif
