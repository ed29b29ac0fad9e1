// Sparse products, on the slices that sparse.py describes.

constexpr int SLICE = 32, THREADS = 256;

__device__ inline double own_part(index_t thread, const index_t* __restrict__ starts, const int* __restrict__ columns,
                                  const double* __restrict__ values, const double* __restrict__ x) {
    double sum = 0;
    for (index_t at = starts[thread / SLICE] + thread % SLICE; at < starts[thread / SLICE + 1]; at += SLICE) {
        const int column = columns[at];
        const double value = values[at];
        if (column >= 0) sum += value * x[column];
    }
    return sum;
}

// y = alpha A x + (add ? y : 0), with a team of 2^shift threads for each of the rows.
extern "C" __global__ void sparse_product(index_t count, index_t shift, const int* __restrict__ rows,
                                          const index_t* __restrict__ starts, const int* __restrict__ columns,
                                          const double* __restrict__ values, const double* __restrict__ x, double* y,
                                          double alpha, index_t add) {
    __shared__ double parts[THREADS];
    const bool exists = entry() >> shift < count;
    double sum = exists ? own_part(entry(), starts, columns, values, x) : 0.0;

    const int member = threadIdx.x & ((1 << shift) - 1);
    for (int half = (1 << shift) / 2; half > 0; half /= 2) {
        if (member >= half && member < 2 * half) parts[threadIdx.x] = sum;
        __syncthreads();
        if (member < half) sum += parts[threadIdx.x + half];
    }
    if (!exists || member) return;
    const int row = rows[entry() >> shift];
    y[row] = add ? y[row] + alpha * sum : alpha * sum;
}
