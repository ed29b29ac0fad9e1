// Ragged batches of packed dense blocks; layout.py describes the panels.

typedef long long index_t;
constexpr int LANES = 16, TILE = 128, PER_THREAD = TILE / 32;

__device__ inline index_t panel_start(index_t panel, int padding, index_t width, bool symmetric) {
    return LANES * (symmetric ? LANES * panel * (panel + 1) / 2 - panel * padding : panel * width);
}

template <typename T> struct alignas(16) Column { T entries[LANES]; };  // read with 128-bit loads

// Lanes 2 i and 2 i + 1 get the warp's total of sums[i]. Each exchange halves what a lane still carries.
__device__ inline double transposed_total(double (&sums)[LANES]) {
#pragma unroll
    for (int half = LANES / 2; half > 0; half /= 2) {
        const bool upper = threadIdx.x & (2 * half);
#pragma unroll
        for (int i = 0; i < LANES / 2; ++i) {
            if (i >= half) continue;
            const double kept = upper ? sums[i + half] : sums[i];
            const double sent = upper ? sums[i] : sums[i + half];
            sums[i] = kept + __shfl_xor_sync(0xffffffffu, sent, 2 * half);
        }
    }
    return sums[0] + __shfl_xor_sync(0xffffffffu, sums[0], 1);
}

// One warp takes a tile of up to TILE x TILE entries, and reads each once. A thread owns columns, so the mirrored
// product of a symmetric block needs no exchange. The tile's sums go to `out`, and a sparse product adds them up.
template <typename T>
__device__ inline void tile_product(const index_t* tiles, const T* __restrict__ data, const int* __restrict__ places,
                                    const float* __restrict__ scales, const double* __restrict__ x, double* out,
                                    bool symmetric, double* of_rows) {
    const index_t* tile = tiles + 8 * (index_t)blockIdx.x;  // blocks.py writes this table
    data += tile[0];
    places += tile[1];
    scales += tile[1];
    const int padding = tile[2];
    const int width = tile[3];
    const int first_panel = tile[4];
    const int panels = tile[5];
    const int first_column = tile[6];
    out += tile[7];

    // The scaled x: of this thread's columns, and for the mirrored product of the tile's rows.
    double of_columns[PER_THREAD], mirrored[PER_THREAD] = {};
#pragma unroll
    for (int c = 0; c < PER_THREAD; ++c) {
        const int slot = 32 * c + threadIdx.x;
        const int j = first_column + slot;
        const int i = LANES * first_panel - padding + slot;
        of_columns[c] = j < width ? scales[j] * x[places[j]] : 0.0;
        of_rows[slot] = symmetric && i >= 0 && i < width ? scales[i] * x[places[i]] : 0.0;
    }
    __syncthreads();
    for (int p = 0; p < panels; ++p) {
        const int top = LANES * (first_panel + p) - padding;
        const int stored = symmetric ? top + LANES : width;
        const Column<T>* panel = (const Column<T>*)(data + panel_start(first_panel + p, padding, width, symmetric));
        double sums[LANES] = {};
#pragma unroll
        for (int c = 0; c < PER_THREAD; ++c) {
            const int j = first_column + 32 * c + threadIdx.x;
            if (j >= stored) continue;
            const Column<T> column = panel[j];
            double across = 0;
#pragma unroll
            for (int i = 0; i < LANES; ++i) {
                const double value = column.entries[i];
                sums[i] += value * of_columns[c];
                across += value * of_rows[LANES * p + i];
            }
            if (j < top) mirrored[c] += across;
        }
        const double total = transposed_total(sums);
        if (threadIdx.x % 2 == 0) out[LANES * p + threadIdx.x / 2] = total;
    }
#pragma unroll
    for (int c = 0; c < PER_THREAD; ++c)
        if (symmetric && first_column + 32 * c + (int)threadIdx.x < width) out[LANES * panels + 32 * c + threadIdx.x] = mirrored[c];
}

// One thread block for each dense block, which is padded to height x width.
template <typename T>
__device__ inline void pack(const double* dense, index_t height, index_t width, const index_t* rows,
                            const index_t* columns, const index_t* starts, bool symmetric, T* data) {
    const int size = rows[blockIdx.x];
    const int padding = (LANES - size % LANES) % LANES;
    dense += blockIdx.x * height * width;
    data += starts[blockIdx.x];
    for (int panel = 0, top = -padding; top < size; ++panel, top += LANES) {
        const int stored = symmetric ? top + LANES : columns[blockIdx.x];
        T* target = data + panel_start(panel, padding, stored, symmetric);
        for (int entry = threadIdx.x; entry < LANES * stored; entry += blockDim.x) {
            const int i = top + entry % LANES;
            target[entry] = i < 0 ? T(0) : T(dense[i * width + entry / LANES]);
        }
    }
}

#define KERNELS_FOR(T, name)                                                                                         \
    extern "C" __global__ void product_##name(const index_t* tiles, const T* data, const int* places,                \
                                              const float* scales, const double* x, double* out, index_t symmetric) { \
        __shared__ double of_rows[TILE];                                                                             \
        tile_product(tiles, data, places, scales, x, out, symmetric, of_rows);                                       \
    }                                                                                                                \
    extern "C" __global__ void pack_##name(const double* dense, index_t height, index_t width, const index_t* rows,  \
                                           const index_t* columns, const index_t* starts, index_t symmetric, T* data) { \
        pack(dense, height, width, rows, columns, starts, symmetric, data);                                          \
    }

KERNELS_FOR(double, float64)
KERNELS_FOR(float, float32)
KERNELS_FOR(short, int16)
