// Reductions in one launch, with results that do not depend on scheduling: each thread block leaves its partial
// results in memory, and whichever finishes last combines them all in a fixed order.

constexpr int GROUP = 16, THREADS = GROUP * GROUP, ROWS_AT_ONCE = 4;

template <int N> struct Shared {
    double of_thread[N][THREADS];
    double of_group[N][GROUP + 1];  // the odd length keeps the rows in different banks
    bool is_last;
};

template <bool Maximum> __device__ inline double join(double a, double b) {
    return Maximum ? (b > a || b != b ? b : a) : a + b;
}

template <bool Maximum> __device__ inline double over_group(const double* values, int stride) {
    double result = values[0];
#pragma unroll
    for (int k = 1; k < GROUP; ++k) result = join<Maximum>(result, values[k * stride]);
    return result;
}

// Thread k < N gets the block's k-th result.
template <int N, bool Maximum> __device__ inline double over_block(const double (&values)[N], Shared<N>& shared) {
#pragma unroll
    for (int k = 0; k < N; ++k) shared.of_thread[k][threadIdx.x] = values[k];
    __syncthreads();
    const int row = threadIdx.x / GROUP, group = threadIdx.x % GROUP;
    if (row < N) shared.of_group[row][group] = over_group<Maximum>(shared.of_thread[row] + group, GROUP);
    __syncthreads();
    return threadIdx.x < N ? over_group<Maximum>(shared.of_group[threadIdx.x], 1) : 0.0;
}

// `partials` has a row of gridDim.x for each result. The ticket is zero before and after.
template <int N, bool Maximum>
__device__ inline void over_grid(double (&values)[N], volatile double* partials, unsigned* ticket, double* out,
                                 int wanted) {
    __shared__ Shared<N> shared;
    double result = over_block<N, Maximum>(values, shared);
    if (gridDim.x > 1) {
        if (threadIdx.x < N) partials[threadIdx.x * gridDim.x + blockIdx.x] = result;
        __threadfence();
        __syncthreads();
        if (threadIdx.x == 0) shared.is_last = atomicInc(ticket, gridDim.x - 1) == gridDim.x - 1;
        __syncthreads();
        if (!shared.is_last) return;
        __threadfence();
#pragma unroll
        for (int k = 0; k < N; ++k) {
            values[k] = 0;
#pragma unroll 1
            for (unsigned block = threadIdx.x; block < gridDim.x; block += THREADS)
                values[k] = join<Maximum>(values[k], partials[k * gridDim.x + block]);
        }
        result = over_block<N, Maximum>(values, shared);
    }
    if ((int)threadIdx.x < wanted) out[threadIdx.x] = result;
}

#define FOR_EACH_ENTRY(i, n) for (index_t i = entry(); i < n; i += gridDim.x * (index_t)THREADS)

// blockIdx.y picks a group of rows, which share their loads of x. Without `owned`, all entries count.
extern "C" __global__ void dots(index_t n, index_t rows, const double* basis, const double* x,
                                const unsigned char* owned, double* partials, unsigned* tickets, double* out) {
    const index_t first = blockIdx.y * ROWS_AT_ONCE;
    const int count = rows - first < ROWS_AT_ONCE ? rows - first : ROWS_AT_ONCE;
    double sums[ROWS_AT_ONCE] = {};
    FOR_EACH_ENTRY(i, n) {
        const double value = owned ? owned[i] * x[i] : x[i];
#pragma unroll
        for (int k = 0; k < ROWS_AT_ONCE; ++k)
            if (k < count) sums[k] += basis[(first + k) * n + i] * value;
    }
    over_grid<ROWS_AT_ONCE, false>(sums, partials + first * gridDim.x, tickets + blockIdx.y, out + first, count);
}

extern "C" __global__ void cg_dots(index_t n, const double* r, const double* z, const double* w, const double* s,
                                   const unsigned char* owned, double* partials, unsigned* tickets, double* out) {
    double sums[9] = {};
    FOR_EACH_ENTRY(i, n) {
        const double on = owned[i], R = on * r[i], Z = on * z[i], W = on * w[i], S = on * s[i];
        const double terms[9] = {R * Z, Z * W, Z * S, R * R, R * W, R * S, W * W, W * S, S * S};
#pragma unroll
        for (int k = 0; k < 9; ++k) sums[k] += terms[k];
    }
    over_grid<9, false>(sums, partials, tickets, out, 9);
}

extern "C" __global__ void max_distance(index_t n, const double* x, const double* y, double* partials,
                                        unsigned* tickets, double* out) {
    double largest[1] = {};
    FOR_EACH_ENTRY(i, n) largest[0] = join<true>(largest[0], fabs(x[i] - y[i]));
    over_grid<1, true>(largest, partials, tickets, out, 1);
}
