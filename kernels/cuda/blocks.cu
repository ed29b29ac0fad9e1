// Bundles of dense blocks; layout.py describes them, and gpu_bddc.linalg.backend says what each kernel does.

constexpr int LANES = 16, WORKERS = 8, BAND = 16;  // a worker is LANES threads, and owns up to BAND columns
constexpr int LONGEST = WORKERS * BAND;

__device__ inline index_t vector_start(int i, int j, int width) {
    const int strip = i / 2;
    return LANES * (2 * (strip * (width ? width : strip + 1) + j) + i % 2);
}

// One thread block takes a bundle, and reads each entry once. A thread keeps x and the sums of its columns in registers.
// The workers visit the bands of rows in turn, each at another, so the rows' sums need no atomics and no shuffles.
// All sums go to `out`, one for each place and lane, and a sparse product adds them up.
template <typename T>
__device__ inline void product(const index_t* bundles, const T* __restrict__ data, const int* __restrict__ index,
                               const float* __restrict__ scale, bool direct, bool mirrored, const double* __restrict__ x,
                               double* out, double* row_x, double* row_y) {
    const index_t* bundle = bundles + 4 * (index_t)blockIdx.x;  // blocks.py writes this table
    const int lane = threadIdx.x % LANES, worker = threadIdx.x / LANES;
    const int height = bundle[2], width = bundle[3];
    const index_t first_row = LANES * bundle[1] + lane;
    const index_t first_column = first_row + (width ? LANES * height : 0);
    data += bundle[0] + lane;
    row_x += lane;
    row_y += lane;

    const int columns = width ? width : height;
    const int band_width = (columns + WORKERS - 1) / WORKERS, band_height = (height + WORKERS - 1) / WORKERS;
    const int left = worker * band_width;
    const int owned = columns - left < band_width ? columns - left : band_width;

    for (int i = worker; i < height; i += WORKERS) {
        const index_t place = first_row + LANES * i;
        row_x[LANES * i] = mirrored ? scale[place] * x[index[place]] : 0.0;
        row_y[LANES * i] = 0;
    }
    double column_x[BAND], column_y[BAND] = {};
#pragma unroll
    for (int c = 0; c < BAND; ++c) {
        const index_t place = first_column + LANES * (left + c);
        column_x[c] = direct && c < owned ? scale[place] * x[index[place]] : 0.0;
    }

    for (int turn = 0; turn < WORKERS; ++turn) {
        __syncthreads();
        const int top = (worker + turn) % WORKERS * band_height;
        for (int i = top; i < top + band_height && i < height; ++i) {
            const int stored = width || i - left >= owned ? owned : i - left + 1;
            if (stored <= 0) continue;
            const T* row = data + vector_start(i, left, width);
            const double own_x = row_x[LANES * i];
            double sum = 0;
#pragma unroll
            for (int c = 0; c < BAND; ++c) {
                if (c >= stored) break;
                const double value = row[2 * LANES * c];
                sum += value * column_x[c];
                column_y[c] += value * own_x;
            }
            row_y[LANES * i] += sum;
        }
    }

    // A triangle's columns are its rows.
    __syncthreads();
#pragma unroll
    for (int c = 0; c < BAND; ++c) {
        if (c >= owned) continue;
        if (!width) row_y[LANES * (left + c)] += column_y[c];
        else if (mirrored) out[first_column + LANES * (left + c)] = column_y[c];
    }
    __syncthreads();
    for (int i = worker; direct && i < height; i += WORKERS) out[first_row + LANES * i] = row_y[LANES * i];
}

// One thread block for each dense block, which is padded to height x width.
template <typename T>
__device__ inline void pack(const double* dense, index_t height, index_t width, const double* left, const double* right,
                            const index_t* sizes, const index_t* starts, bool symmetric, T* packed) {
    const index_t block = blockIdx.x, rows = sizes[2 * block], columns = sizes[2 * block + 1];
    for (index_t at = threadIdx.x; at < rows * columns; at += blockDim.x) {
        const index_t i = at / columns, j = at % columns;
        if (symmetric && j > i) continue;
        double value = dense[(block * height + i) * width + j] * left[block * height + i] * right[block * width + j];
        if (sizeof(T) < 8) value = fmin(fmax(value, -32767.0), 32767.0);
        if (symmetric && j == i) value /= 2;
        packed[starts[block] + (symmetric ? i * (i + 1) / 2 + j : at)] = T(sizeof(T) == 2 ? rint(value) : value);
    }
}

// One thread block for each bundle.
template <typename T>
__device__ inline void interleave(const T* packed, const index_t* panels, const index_t* starts, const index_t* widths,
                                  T* data) {
    const int lane = threadIdx.x % LANES, width = widths[blockIdx.x];
    const index_t* panel = panels + 6 * (LANES * (index_t)blockIdx.x + lane);
    data += starts[blockIdx.x] + lane;
    for (int i = threadIdx.x / LANES; i < panel[4]; i += blockDim.x / LANES) {
        const index_t row = panel[2] + i;
        const T* source = packed + panel[0] + (panel[1] ? row * panel[1] : row * (row + 1) / 2) + panel[3];
        for (int j = 0; j < (width ? panel[5] : i + 1); ++j) data[vector_start(i, j, width)] = source[j];
    }
}

#define KERNELS_FOR(T, name)                                                                                          \
    extern "C" __global__ void product_##name(const index_t* bundles, const T* data, const int* index,                \
                                              const float* scale, index_t direct, index_t mirrored, const double* x,  \
                                              double* out) {                                                          \
        __shared__ double row_x[LONGEST * LANES], row_y[LONGEST * LANES];                                             \
        product(bundles, data, index, scale, direct, mirrored, x, out, row_x, row_y);                                 \
    }                                                                                                                 \
    extern "C" __global__ void pack_##name(const double* dense, index_t height, index_t width, const double* left,    \
                                           const double* right, const index_t* sizes, const index_t* starts,          \
                                           index_t symmetric, T* packed) {                                            \
        pack(dense, height, width, left, right, sizes, starts, symmetric, packed);                                    \
    }                                                                                                                 \
    extern "C" __global__ void interleave_##name(const T* packed, const index_t* panels, const index_t* starts,       \
                                                 const index_t* widths, T* data) {                                    \
        interleave(packed, panels, starts, widths, data);                                                             \
    }

KERNELS_FOR(double, float64)
KERNELS_FOR(float, float32)
KERNELS_FOR(short, int16)
