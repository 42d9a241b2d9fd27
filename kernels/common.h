// What all loops share. A loop is a struct of arguments, and a function `run` of that struct and
// a worker: cpu_worker.h or gpu_worker.h. NVRTC has no standard headers, hence the plain types.
//
// Python reads the layout of each struct that it fills, one field a line.
// "[n]" after an array is the least length that it checks for, and "or null" makes it optional.
#ifndef GPUCAL_COMMON_H
#define GPUCAL_COMMON_H

#ifdef __CUDACC__
#define PORTABLE __host__ __device__ __forceinline__
#define RARE PORTABLE
#define ON_WORKER __device__ __forceinline__
#else
#define PORTABLE inline
#define RARE inline __attribute__((noinline))
#define ON_WORKER inline
#endif
#define LOOP                \
    template <class Worker> \
    ON_WORKER

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

template <class T>
PORTABLE T lesser(T a, T b) {
    return b < a ? b : a;
}

template <class T>
PORTABLE T greater(T a, T b) {
    return a < b ? b : a;
}

// `fetch` asks a CPU to start loading a cache line. ONE_BY_ONE is a loop over a batch that reaches
// for scattered addresses. A CPU does that faster without vectors, which the empty asm rules out.
// UNROLLED is a short loop over an array that is to stay in registers.
#ifdef __CUDACC__
PORTABLE void fetch(const void*) {}
#define ONE_BY_ONE(k, size) for (int k = 0; k < (size); ++k)
#define UNROLLED(k, size) _Pragma("unroll") for (int k = 0; k < (size); ++k)
#else
PORTABLE void no_vectors() { asm volatile(""); }
// Without the asm, GCC drops the call of a function that does nothing but fetch.
PORTABLE void fetch(const void* address) { __builtin_prefetch(address), no_vectors(); }
#define ONE_BY_ONE(k, size) \
    _Pragma("GCC unroll 4") for (i64 k = 0, end = (size); k < end; ++k, no_vectors())
#define UNROLLED(k, size) _Pragma("GCC unroll 4") for (int k = 0; k < size; ++k)
#endif

// A CPU's own prefetching falls behind a loop that reads several arrays in turns.
template <int MOST, class T>
PORTABLE void stream(const T* values, i64 start, i64 rows) {
    if (MOST > 1 && start + 5 * MOST <= rows)
        for (int k = 0; k < MOST; k += 64 / sizeof(T)) fetch(values + start + 4 * MOST + k);
}

// As in gpucal/_base/hashing.py.
PORTABLE u64 mixed(u64 key, u64 seed) {
    u64 bits = key * 0x9E3779B97F4A7C15ull + seed;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
    return (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
}

// Numbers of any type, `stride` items apart. A stride of zero repeats one number.
struct Column {
    const void* data;
    i64 stride;
    int kind;  // NumPy's letter: 'f', 'i' or 'u'
    int bytes;
};

template <class Stored, class T>
PORTABLE void read_as(const Column& column, i64 start, int size, T* out) {
    const Stored* data = (const Stored*)column.data + start * column.stride;
    for (int k = 0; k < size; ++k) out[k] = (T)data[k * column.stride];
}

template <class T>
RARE void read_any_integers(Column column, i64 start, int size, T* out) {
    switch (column.kind == 'i' ? -column.bytes : column.bytes) {
        case -1: return read_as<signed char>(column, start, size, out);
        case -2: return read_as<short>(column, start, size, out);
        case -4: return read_as<int>(column, start, size, out);
        case -8: return read_as<i64>(column, start, size, out);
        case 1: return read_as<u8>(column, start, size, out);
        case 2: return read_as<u16>(column, start, size, out);
        case 4: return read_as<u32>(column, start, size, out);
        default: return read_as<u64>(column, start, size, out);
    }
}

PORTABLE bool is_plain(const Column& column) { return column.bytes == 8 && column.stride == 1; }

// A batch of a column: where it lies, or else converted into `spare`.
template <int MOST>
PORTABLE const u64* integers(const Column& column, i64 start, int size, u64 (&spare)[MOST]) {
    if (!is_plain(column))
        read_any_integers(column, start, size, spare);
    else if (MOST > 2)
        return (const u64*)column.data + start;
    else  // a GPU keeps `spare` in registers only if nothing else may be pointed to
        read_as<u64>(column, start, size, spare);
    return spare;
}

RARE void read_any_reals(Column column, i64 start, int size, double* out) {
    if (column.kind != 'f')
        read_any_integers(column, start, size, out);
    else if (column.bytes == 4)
        read_as<float>(column, start, size, out);
    else
        read_as<double>(column, start, size, out);
}

template <int MOST>
PORTABLE const double* reals(const Column& column, i64 start, int size, double (&spare)[MOST],
                             double absent = 0) {
    if (!column.data)
        for (int k = 0; k < MOST; ++k) spare[k] = absent;
    else if (MOST > 1 && column.kind == 'f' && is_plain(column))
        return (const double*)column.data + start;
    else
        read_any_reals(column, start, size, spare);
    return spare;
}

template <int MOST>
PORTABLE void stream(const Column& column, i64 start, i64 rows) {
    if (is_plain(column)) stream<MOST>((const u64*)column.data, start, rows);
}

// Rows in the list of channels: 16 bits each, or 32 if `wide`.
struct Index {
    void* data;
    int wide;
};

PORTABLE u32 index_at(const Index& index, i64 n) {
    return index.wide ? ((const u32*)index.data)[n] : ((const u16*)index.data)[n];
}

PORTABLE void set_index(const Index& index, i64 n, u32 value) {
    if (index.wide)
        ((u32*)index.data)[n] = value;
    else
        ((u16*)index.data)[n] = (u16)value;
}

// Cells that many pairs add to. A CPU thread has a copy to itself; on a GPU, atomic additions
// spread over the copies. A channel's sums and then its inputs lie side by side, so that a hit
// touches few cache lines.
struct Table {
    double* cells;  // [copies * size]
    i64 size;
    int copies;
};

struct Pairs {
    i64 rows;
    i64 channels;
    Index first;  // [rows]
    Index second;  // [rows]
    const float* weight;  // [rows] or null
};

PORTABLE double weight_at(const float* weight, i64 n) { return weight ? weight[n] : 1.0; }

// A table of up to 512 kB stays in a core's own cache, where asking ahead only costs time.
constexpr i64 CACHED_CELLS = 1 << 16;

// The channels of a batch of pairs, each times WIDTH: the first cell of its row in a table. A CPU
// takes each step for a whole batch, so that cache misses overlap and the arithmetic is vectorised.
// On a GPU a batch is one pair.
template <int MOST, int WIDTH = 1>
struct Batch {
    // A CPU also knows the channels of this many later pairs. Rows of a whole cache line are
    // far away, and are asked for a whole batch ahead.
    static constexpr int AHEAD = MOST == 1 ? 0 : WIDTH >= 8 ? MOST : MOST / 2;
    i64 start;
    int count;
    bool is_far;
    u32 first[MOST + AHEAD], second[MOST + AHEAD];

    PORTABLE Batch(const Pairs& pairs, i64 start, int size)
        : start(start), count(size), is_far(pairs.channels * WIDTH > CACHED_CELLS) {
        read(pairs.first, pairs.rows, first);
        read(pairs.second, pairs.rows, second);
        if (pairs.weight) stream<MOST>(pairs.weight, start, pairs.rows);
    }

    // A constant on a GPU, which keeps arrays in registers only if it can unroll their loops.
    PORTABLE int size() const { return MOST == 1 ? 1 : count; }

    PORTABLE void read(const Index& index, i64 rows, u32* out) {
        if (AHEAD && start + MOST + AHEAD > rows) ONE_BY_ONE(k, MOST + AHEAD)
        out[k] = WIDTH * index_at(index, lesser(start + k, rows - 1));
        else if (index.wide) read((const u32*)index.data, rows, out);
        else read((const u16*)index.data, rows, out);
    }

    template <class T>
    PORTABLE void read(const T* __restrict__ index, i64 rows, u32* __restrict__ out) {
        stream<MOST>(index, start + AHEAD, rows);
        for (int k = 0; k < MOST + AHEAD; ++k) out[k] = WIDTH * (u32)index[start + k];
    }

    // While at pair k, asks for the table's rows of a later pair.
    PORTABLE void look_ahead(i64 k, const double* table, int distance = AHEAD / 2) const {
        if (!AHEAD || !is_far) return;
        fetch(table + first[k + distance]);
        fetch(table + second[k + distance]);
    }
};

// For each value, the last of the rising `keys` that is not above it, or else the first.
template <class T>
PORTABLE void search(const T* keys, i64 count, const T* values, int size, i64* found) {
    for (int k = 0; k < size; ++k) found[k] = 0;
    if (size > 1 && count <= 64) {  // with vectors, counting is quicker than halving
        for (i64 n = 1; n < count; ++n)
            for (int k = 0; k < size; ++k) found[k] += keys[n] <= values[k];
        return;
    }
    for (i64 half = count / 2; half; count -= half, half = count / 2)
        for (int k = 0; k < size; ++k) found[k] += keys[found[k] + half] <= values[k] ? half : 0;
}

// How many of the rising keys are below the value. There is at least one key.
PORTABLE i64 count_below(const i64* keys, i64 count, i64 value) {
    i64 last;
    search(keys, count, &--value, 1, &last);
    return last + (keys[last] <= value);
}

// A set of keys with linear probing, which starts as zeros. The key zero has the last slot.
struct KeySet {
    u64* keys;  // [slots + 1]
    i64 slots;
    u64* count;  // [1]
    u64 room;
};

// Where the search for a key starts.
PORTABLE i64 home_slot(const KeySet& set, u64 key) {
    u64 hash = (key ^ (key >> 32)) * 0x9E3779B97F4A7C15ull;
    return key ? (i64)((hash >> 32) * (u32)set.slots >> 32) : set.slots;
}

// The key's slot, or -1 once the set has outgrown its room. `slot` is its home. Of all who insert
// one key, only the first has `is_new` set.
LOOP i64 insert(const KeySet& set, u64 key, i64 slot, Worker& worker, bool* is_new = nullptr) {
    u64 mark = key ? key : 1;
    for (;; slot = slot + 1 < set.slots ? slot + 1 : 0) {
        u64 held = worker.load(set.keys + slot);
        if (held == mark) return slot;
        if (worker.load(set.count) > set.room) return -1;
        if (held) continue;
        held = worker.swap_if(set.keys + slot, 0ull, mark);
        if (!held) worker.count(set.count, 1ull);
        if (!held && is_new) *is_new = true;
        if (!held || held == mark) return slot;
    }
}

#endif
