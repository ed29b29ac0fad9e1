// Sparse products and triangular solves in CSR form.

typedef long long index_t;

// The product of a row with x, by `team` neighbouring lanes (a power of two). The whole warp must call this.
__device__ inline double row_times(index_t begin, index_t end, int team, const int* __restrict__ columns,
                                   const double* __restrict__ values, const double* x) {
    double sum = 0;
    for (index_t at = begin + (threadIdx.x & (team - 1)); at < end; at += team) sum += values[at] * x[columns[at]];
    for (int distance = team / 2; distance > 0; distance /= 2) sum += __shfl_xor_sync(0xffffffffu, sum, distance);
    return sum;
}

// y = alpha A x + (add ? y : 0), with 2^shift threads for each row.
extern "C" __global__ void sparse_product(index_t rows, index_t shift, const index_t* __restrict__ starts,
                                          const int* __restrict__ columns, const double* __restrict__ values,
                                          const double* __restrict__ x, double* y, double alpha, index_t add) {
    const index_t row = (blockIdx.x * (index_t)blockDim.x + threadIdx.x) >> shift;
    const int team = 1 << shift;
    const bool exists = row < rows;
    const double sum = row_times(exists ? starts[row] : 0, exists ? starts[row + 1] : 0, team, columns, values, x);
    if (exists && (threadIdx.x & (team - 1)) == 0) y[row] = add ? y[row] + alpha * sum : alpha * sum;
}

// One thread block for each independent diagonal block, and one warp for each row of a level. The rows of level l,
// which need only earlier levels, are order[level_starts[l]] and on.
extern "C" __global__ void solve_triangular(const index_t* first_level, const index_t* level_starts, const int* order,
                                            const index_t* starts, const int* columns, const double* values,
                                            const double* diagonal, double* x) {
    for (index_t level = first_level[blockIdx.x]; level < first_level[blockIdx.x + 1]; ++level) {
        for (index_t k = level_starts[level] + threadIdx.x / 32; k < level_starts[level + 1]; k += blockDim.x / 32) {
            const int row = order[k];
            const double sum = row_times(starts[row], starts[row + 1], 32, columns, values, x);
            if (threadIdx.x % 32 == 0) x[row] = (x[row] - sum) / diagonal[row];
        }
        __syncthreads();
    }
}
