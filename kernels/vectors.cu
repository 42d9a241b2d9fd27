// The per-channel steps of an iteration: aim, a pass over the pairs, close_product, advance.
// HostIteration in gpucal/_backends/base.py is the reference. Each kernel zeroes the totals
// that a later one adds to, so the loop needs no other launch.

// The order of Norms in base.py.
enum { CURVATURE, ENERGY, HIDDEN, LARGEST_MEAN, LARGEST_STEP, NORMS };

// out[start:start + size] = the sum over the copies.
extern "C" __global__ void collect(
    double* __restrict__ sums, int copies, i64 size, double* __restrict__ out, i64 start) {
    FOR_EACH(n, size) out[start + n] = drain(sums, copies, size, n);
}

// Mean subtraction: each channel's mean residual, less the mean of those in its group.
extern "C" __global__ void aim(
    const double* __restrict__ residual, const double* __restrict__ inverse,
    const int* __restrict__ group, const double* __restrict__ centres, double momentum,
    double* __restrict__ direction, i64 size,
    double* __restrict__ leaks, i64 groups, double* __restrict__ norms) {
    FOR_EACH(n, size)
        direction[n] = residual[n] * inverse[n] - centres[group[n]] + momentum * direction[n];
    FOR_EACH(n, groups) leaks[n] = 0;
    FOR_EACH(n, NORMS) norms[n] = 0;
}

// Completes the product, and sums what it would leak out of each centred group.
extern "C" __global__ void close_product(
    double* __restrict__ sums, int copies, const double* __restrict__ ridge,
    const double* __restrict__ direction, const int* __restrict__ group,
    double* __restrict__ product, i64 size,
    double* __restrict__ leaks, double* __restrict__ centres, i64 groups,
    double* __restrict__ norms) {
    GroupSum leak = {leaks, 0, 0.0};
    double curvature = 0;
    FOR_EACH(n, size) {
        double value = drain(sums, copies, size, n) + ridge[n] * direction[n];
        product[n] = value;
        curvature += direction[n] * value;
        leak.add(group[n], value);
    }
    FOR_EACH(n, groups) centres[n] = 0;
    leak.finish();
    reduce_sum(norms + CURVATURE, curvature);
}

// Damping: a step of the given length or, if that is negative, of the best length.
extern "C" __global__ void advance(
    double damping, double energy, const double* __restrict__ direction,
    const double* __restrict__ product, const double* __restrict__ leaks,
    const double* __restrict__ inverse, const double* __restrict__ gauge,
    const double* __restrict__ exposure, const int* __restrict__ group,
    double* __restrict__ correction, double* __restrict__ residual, i64 size,
    double* __restrict__ centres, double* norms) {
    if (damping < 0) damping = norms[CURVATURE] > 0 ? energy / norms[CURVATURE] : 0.0;
    GroupSum centre = {centres, 0, 0.0};
    double new_energy = 0, hidden = 0, largest_mean = 0, largest_step = 0;
    FOR_EACH(n, size) {
        double step = damping * direction[n];
        correction[n] += step;
        double r = residual[n] - damping * (product[n] - gauge[n] * leaks[group[n]]);
        residual[n] = r;
        double mean = r * inverse[n];
        centre.add(group[n], gauge[n] * mean);
        new_energy += r * mean;
        hidden += exposure[n] * fabs(r);
        largest_mean = fmax(largest_mean, fabs(mean));
        largest_step = fmax(largest_step, fabs(step));
    }
    centre.finish();
    reduce_sum(norms + ENERGY, new_energy);
    reduce_sum(norms + HIDDEN, hidden);
    reduce_max(norms + LARGEST_MEAN, largest_mean);
    reduce_max(norms + LARGEST_STEP, largest_step);
}
