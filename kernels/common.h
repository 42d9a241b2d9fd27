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
#define LOOP                \
    template <class Worker> \
    __device__ __forceinline__
#else
#define PORTABLE inline
#define RARE inline __attribute__((noinline))
#define LOOP                \
    template <class Worker> \
    inline
#endif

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

// Asks a CPU to start loading a cache line.
#ifdef __CUDACC__
PORTABLE void fetch(const double*) {}
#else
PORTABLE void fetch(const double* cell) { __builtin_prefetch(cell); }
#endif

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

PORTABLE void read_integers(const Column& column, i64 start, int size, u64* out) {
    if (column.bytes != 8 || column.stride != 1) return read_any_integers(column, start, size, out);
    for (int k = 0; k < size; ++k) out[k] = ((const u64*)column.data)[start + k];
}

RARE void read_reals(Column column, i64 start, int size, double* out, double absent = 0) {
    if (!column.data)
        for (int k = 0; k < size; ++k) out[k] = absent;
    else if (column.kind != 'f')
        read_any_integers(column, start, size, out);
    else if (column.bytes == 4)
        read_as<float>(column, start, size, out);
    else
        read_as<double>(column, start, size, out);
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

// The channels of a batch of pairs. A CPU takes each step for a whole batch, so that cache misses
// overlap and the arithmetic is vectorised. On a GPU a batch is one pair.
template <int MOST>
struct Batch {
    // A CPU also looks this many pairs ahead.
    static constexpr int AHEAD = MOST / 4;
    i64 start;
    int size;
    u32 first[MOST + AHEAD], second[MOST + AHEAD];

    PORTABLE Batch(const Pairs& pairs, i64 start, int size) : start(start), size(size) {
        read(pairs.first, pairs.rows, first);
        read(pairs.second, pairs.rows, second);
    }

    PORTABLE void read(const Index& index, i64 rows, u32* out) {
        if (index.wide)
            read((const u32*)index.data, rows, out);
        else
            read((const u16*)index.data, rows, out);
    }

    template <class T>
    PORTABLE void read(const T* index, i64 rows, u32* out) {
        if (!AHEAD || start + MOST + AHEAD <= rows)
            for (int k = 0; k < MOST + AHEAD; ++k) out[k] = index[start + k];
        else
            for (int k = 0; k < MOST + AHEAD; ++k) out[k] = index[lesser(start + k, rows - 1)];
    }

    // While at pair k, asks for the table's rows of a later pair.
    PORTABLE void look_ahead(int k, const double* table, i64 width) const {
        if (!AHEAD) return;
        fetch(table + width * first[k + AHEAD]);
        fetch(table + width * second[k + AHEAD]);
    }
};

// For each value, the last of the rising `keys` that is not above it, or else the first.
template <class T>
PORTABLE void search(const T* keys, i64 count, const T* values, int size, i64* found) {
    for (int k = 0; k < size; ++k) found[k] = 0;
    for (i64 half = count / 2; half; count -= half, half = count / 2)
        for (int k = 0; k < size; ++k) found[k] += keys[found[k] + half] <= values[k] ? half : 0;
}

// A set of keys with linear probing, which starts as zeros. The key zero has the last slot.
struct KeySet {
    u64* keys;  // [slots + 1]
    i64 slots;
    u64* count;  // [1]
    u64 room;
};

// The key's slot, or -1 once the set has outgrown its room.
LOOP i64 insert(const KeySet& set, u64 key, Worker& worker) {
    u64 hash = (key ^ (key >> 32)) * 0x9E3779B97F4A7C15ull;
    i64 slot = key ? (i64)((hash >> 32) * (u64)set.slots >> 32) : set.slots;
    u64 mark = key ? key : 1;
    for (;; slot = slot + 1 < set.slots ? slot + 1 : 0) {
        u64 held = worker.load(set.keys + slot);
        if (held == mark) return slot;
        if (worker.load(set.count) > set.room) return -1;
        if (held) continue;
        held = worker.swap_if(set.keys + slot, 0ull, mark);
        if (!held) worker.count(set.count, 1ull);
        if (!held || held == mark) return slot;
    }
}

#endif
