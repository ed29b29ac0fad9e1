// Entry-by-entry kernels. Neighbouring threads take neighbouring entries, so that loads coalesce.

constexpr int MOST_ROWS = 24, MOST_SCALARS = 6;

extern "C" __global__ void axpby(index_t n, Scalar alpha, const double* x, Scalar beta, double* y) {
    const index_t i = entry();
    if (i < n) y[i] = beta == 0 ? alpha * x[i] : alpha * x[i] + beta * y[i];
}

extern "C" __global__ void multiply(index_t n, const double* scale, const double* x, double* y) {
    const index_t i = entry();
    if (i < n) y[i] = scale[i] * x[i];
}

extern "C" __global__ void gather(index_t n, const double* x, const int* places, double* y) {
    const index_t i = entry();
    if (i < n) y[i] = x[places[i]];
}

extern "C" __global__ void scatter(index_t n, const double* x, const int* places, double* y) {
    const index_t i = entry();
    if (i < n) y[places[i]] = x[i];
}

extern "C" __global__ void combine(index_t n, index_t rows, const double* __restrict__ basis,
                                   const double* __restrict__ weights, double* y) {
    const index_t i = entry();
    if (i >= n) return;
    double sum = y[i];
    for (index_t k = 0; k < rows; ++k) sum += weights[k] * basis[k * n + i];
    y[i] = sum;
}

// One thread for each column, which it reads whole before it writes.
extern "C" __global__ void mix_rows(index_t n, index_t new_rows, index_t rows, const double* __restrict__ weights,
                                    double* basis) {
    const index_t i = entry();
    if (i >= n) return;
    double column[MOST_ROWS];
#pragma unroll
    for (int k = 0; k < MOST_ROWS; ++k) column[k] = k < rows ? basis[k * n + i] : 0.0;
#pragma unroll 1
    for (index_t row = 0; row < new_rows; ++row) {
        double sum = 0;
#pragma unroll
        for (int k = 0; k < MOST_ROWS; ++k)
            if (k < rows) sum += weights[row * rows + k] * column[k];
        basis[row * n + i] = sum;
    }
}

struct Scalars {
    double values[MOST_SCALARS];
};

// One thread.
extern "C" __global__ void set_scalars(Scalars scalars, double* out) {
#pragma unroll
    for (int k = 0; k < MOST_SCALARS; ++k) out[k] = scalars.values[k];
}
