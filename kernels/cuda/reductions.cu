// Reductions in one launch, with results that do not depend on scheduling: each thread block leaves its partial
// results in memory, and whichever finishes last combines them all in a fixed order.

typedef long long index_t;
constexpr int THREADS = 256, WARPS = THREADS / 32, MOST = 9, ROWS_AT_ONCE = 4;

struct Shared {
    double of_warp[MOST][WARPS];
    bool is_last;
};

template <bool Maximum> __device__ inline double join(double a, double b) {
    return Maximum ? (b > a || b != b ? b : a) : a + b;
}

// Thread k < N gets the block's k-th result.
template <int N, bool Maximum> __device__ inline double over_block(const double (&values)[N], Shared& shared) {
#pragma unroll
    for (int k = 0; k < N; ++k) {
        double value = values[k];
        for (int distance = 16; distance > 0; distance /= 2)
            value = join<Maximum>(value, __shfl_xor_sync(0xffffffffu, value, distance));
        if (threadIdx.x % 32 == 0) shared.of_warp[k][threadIdx.x / 32] = value;
    }
    __syncthreads();
    double result = 0;
    if (threadIdx.x < N)
        for (int warp = 0; warp < WARPS; ++warp) result = join<Maximum>(result, shared.of_warp[threadIdx.x][warp]);
    return result;
}

// gridDim.x is at most THREADS. The ticket is zero before and after.
template <int N, bool Maximum>
__device__ inline void over_grid(double (&values)[N], Shared& shared, volatile double* partials, unsigned* ticket,
                                 double* out, int wanted) {
    double result = over_block<N, Maximum>(values, shared);
    if (gridDim.x > 1) {
        if (threadIdx.x < N) partials[threadIdx.x * THREADS + blockIdx.x] = result;
        __threadfence();
        __syncthreads();
        if (threadIdx.x == 0) shared.is_last = atomicInc(ticket, gridDim.x - 1) == gridDim.x - 1;
        __syncthreads();
        if (!shared.is_last) return;
        __threadfence();
#pragma unroll
        for (int k = 0; k < N; ++k) values[k] = threadIdx.x < gridDim.x ? partials[k * THREADS + threadIdx.x] : 0.0;
        result = over_block<N, Maximum>(values, shared);
    }
    if ((int)threadIdx.x < wanted) out[threadIdx.x] = result;
}

#define FOR_EACH_ENTRY(i, n) \
    for (index_t i = blockIdx.x * (index_t)THREADS + threadIdx.x; i < n; i += gridDim.x * (index_t)THREADS)

// blockIdx.y picks a group of rows, which share their loads of x.
extern "C" __global__ void dots(index_t n, index_t rows, const double* basis, const double* x,
                                const unsigned char* owned, double* partials, unsigned* tickets, double* out) {
    __shared__ Shared shared;
    const index_t first = blockIdx.y * ROWS_AT_ONCE;
    const int count = rows - first < ROWS_AT_ONCE ? rows - first : ROWS_AT_ONCE;
    double sums[ROWS_AT_ONCE] = {};
    FOR_EACH_ENTRY(i, n) {
        const double value = owned[i] * x[i];
#pragma unroll
        for (int k = 0; k < ROWS_AT_ONCE; ++k)
            if (k < count) sums[k] += basis[(first + k) * n + i] * value;
    }
    over_grid<ROWS_AT_ONCE, false>(sums, shared, partials + first * THREADS, tickets + blockIdx.y, out + first, count);
}

extern "C" __global__ void cg_dots(index_t n, const double* r, const double* z, const double* w, const double* s,
                                   const unsigned char* owned, double* partials, unsigned* tickets, double* out) {
    __shared__ Shared shared;
    double sums[9] = {};
    FOR_EACH_ENTRY(i, n) {
        const double on = owned[i], R = on * r[i], Z = on * z[i], W = on * w[i], S = on * s[i];
        const double terms[9] = {R * Z, Z * W, Z * S, R * R, R * W, R * S, W * W, W * S, S * S};
#pragma unroll
        for (int k = 0; k < 9; ++k) sums[k] += terms[k];
    }
    over_grid<9, false>(sums, shared, partials, tickets, out, 9);
}

extern "C" __global__ void max_distance(index_t n, const double* x, const double* y, double* partials,
                                        unsigned* tickets, double* out) {
    __shared__ Shared shared;
    double largest[1] = {};
    FOR_EACH_ENTRY(i, n) largest[0] = join<true>(largest[0], fabs(x[i] - y[i]));
    over_grid<1, true>(largest, shared, partials, tickets, out, 1);
}
