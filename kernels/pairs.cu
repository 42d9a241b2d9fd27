// Passes over the pairs. gpucal/_backends/numpy_backend.py is the reference for each.
// The back end defines INDEX, the type of a channel's row, and the histograms' sizes.
// A null pointer is a column that is absent.

__device__ inline double weight_at(const float* weight, i64 n) { return weight ? weight[n] : 1.0; }

// The pass that a solve repeats: it reads two indices a pair and adds atomically twice.
extern "C" __global__ void laplacian(
    const INDEX* __restrict__ first, const INDEX* __restrict__ second,
    const float* __restrict__ weight, i64 pairs,
    const double* __restrict__ vector, double* __restrict__ sums, int copies, i64 channels) {
    double* mine = own_copy(sums, copies, channels);
    // Unrolling would spend registers that are worth more as resident threads.
#pragma unroll 1
    FOR_EACH(n, pairs) {
        INDEX a = first[n], b = second[n];
        double flow = weight_at(weight, n) * (vector[a] - vector[b]);
        atomicAdd(mine + a, flow);
        atomicAdd(mine + b, -flow);
    }
}

__device__ inline double curve_at(const double* table, int end, double place) {
    int knot = (int)fmin(place, end - 1.0);
    double value = table[knot] + (fmin(place, (double)end) - knot) * (table[knot + 1] - table[knot]);
    double tail = end / fmax(place, (double)end);
    return value * tail * tail;
}

// Sums w, w r and w r^2 for each channel. With a table, first sets the weights from r.
extern "C" __global__ void sweep(
    const INDEX* __restrict__ first, const INDEX* __restrict__ second,
    const double* __restrict__ value, const float* given, float* weight, i64 pairs,
    const double* __restrict__ offsets, const double* __restrict__ table, int end, double step,
    double* __restrict__ sums, int copies, i64 channels,
    u64* __restrict__ histogram, double* __restrict__ moments) {
    // A few bins take most pairs, and integer atomics in shared memory are native.
    __shared__ u32 counts[HISTOGRAM_BINS];
    for (int bin = threadIdx.x; bin < HISTOGRAM_BINS; bin += blockDim.x) counts[bin] = 0;
    __syncthreads();

    double* mine = own_copy(sums, copies, 3 * channels);
    double total = 0, square = 0;
    FOR_EACH(n, pairs) {
        i64 a = first[n], b = second[n];
        double r = value[n] - (offsets[a] - offsets[b]);
        if (table) weight[n] = (float)(weight_at(given, n) * curve_at(table, end, fabs(r) / step));
        double w = weight_at(weight, n);
        atomicAdd(mine + 3 * a, w);
        atomicAdd(mine + 3 * a + 1, w * r);
        atomicAdd(mine + 3 * a + 2, w * r * r);
        atomicAdd(mine + 3 * b, w);
        atomicAdd(mine + 3 * b + 1, -w * r);
        atomicAdd(mine + 3 * b + 2, w * r * r);
        atomicAdd(counts + (__float_as_uint((float)fabs(r)) >> HISTOGRAM_SHIFT) % HISTOGRAM_BINS, 1u);
        total += r;
        square += r * r;
    }
    __syncthreads();

    for (int bin = threadIdx.x; bin < HISTOGRAM_BINS; bin += blockDim.x)
        if (counts[bin]) atomicAdd(histogram + bin, (u64)counts[bin]);
    reduce_sum(moments, total);
    reduce_sum(moments + 1, square);
}

// The walk curve at a place that is counted in knots.
__device__ inline double between(const double* knots, float place) {
    int knot = (int)place;
    double beyond = (double)place - knot;
    return (1 - beyond) * knots[knot] + beyond * knots[knot + 1];
}

// out = base - J vector, or J vector where there is no base.
extern "C" __global__ void residual(
    const INDEX* __restrict__ first, const INDEX* __restrict__ second,
    const float* __restrict__ place1, const float* __restrict__ place2,
    const float* __restrict__ distance, i64 pairs,
    const double* __restrict__ point, i64 curve_start, i64 channels,
    const double* __restrict__ vector, i64 size,
    const double* __restrict__ base, double* __restrict__ out) {
    FOR_EACH(n, pairs) {
        double predicted = distance ? distance[n] * vector[size - 1] : 0.0;
        for (int hit = 0; hit < 2; ++hit) {
            i64 channel = hit ? second[n] : first[n];
            double late = vector[channel];
            if (place1) {
                float place = hit ? place2[n] : place1[n];
                late += between(vector + curve_start, place);
                if (point) late += between(point + curve_start, place) * vector[channels + channel];
            }
            predicted += hit ? -late : late;
        }
        out[n] = base ? base[n] - predicted : predicted;
    }
}

__device__ inline double random_sign(u64 key, u64 seed) {
    u64 mixed = key * 0x9E3779B97F4A7C15ull + seed;
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9ull;
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBull;
    return mixed >> 63 ? -1.0 : 1.0;
}

__device__ inline void add_power(double* sum, double value, int squared) {
    atomicAdd(sum, squared ? value * value : value);
}

// sums += J^T signs W load. Every pair adds to the few shared unknowns, from `curve_start` on,
// so those have many copies of their own.
extern "C" __global__ void project(
    const INDEX* __restrict__ first, const INDEX* __restrict__ second,
    const float* __restrict__ weight, const float* __restrict__ place1,
    const float* __restrict__ place2, const float* __restrict__ distance, i64 pairs,
    const double* __restrict__ point, i64 curve_start, i64 channels,
    const double* __restrict__ load, u64 seed, const u64* __restrict__ events, i64 first_row,
    int squared, double* __restrict__ sums, int copies,
    double* __restrict__ shared_sums, int shared_copies, i64 shared_size) {
    double* mine = own_copy(sums, copies, curve_start);
    double* shared = own_copy(shared_sums, shared_copies, shared_size);
    FOR_EACH(n, pairs) {
        double force = load ? weight_at(weight, n) * load[n] : sqrt(weight_at(weight, n));
        if (seed) force *= random_sign(events ? events[n] : (u64)(first_row + n), seed);
        if (distance) add_power(shared + shared_size - 1, force * distance[n], squared);
        for (int hit = 0; hit < 2; ++hit, force = -force) {
            i64 channel = hit ? second[n] : first[n];
            add_power(mine + channel, force, squared);
            if (!place1) continue;
            float place = hit ? place2[n] : place1[n];
            int knot = (int)place;
            double beyond = (double)place - knot;
            add_power(shared + knot, force * (1 - beyond), squared);
            add_power(shared + knot + 1, force * beyond, squared);
            if (!point) continue;
            double walk = between(point + curve_start, place);
            add_power(mine + channels + channel, force * walk, squared);
        }
    }
}

// A histogram of signed residuals for each channel whose slot is not negative.
extern "C" __global__ void profile(
    const INDEX* __restrict__ first, const INDEX* __restrict__ second,
    const double* __restrict__ value, i64 pairs, const double* __restrict__ offsets,
    const int* __restrict__ slots, const double* __restrict__ low,
    const double* __restrict__ width, u64* __restrict__ counts) {
    FOR_EACH(n, pairs) {
        double r = value[n] - (offsets[first[n]] - offsets[second[n]]);
        for (int hit = 0; hit < 2; ++hit, r = -r) {
            i64 slot = slots[hit ? second[n] : first[n]];
            if (slot < 0) continue;
            double place = (r - low[slot]) / width[slot];
            if (place >= 0 && place < PROFILE_BINS)
                atomicAdd(counts + slot * PROFILE_BINS + (int)place, 1ull);
        }
    }
}
