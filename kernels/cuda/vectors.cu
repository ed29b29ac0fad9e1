// Entry-by-entry kernels. Neighbouring threads take neighbouring entries, so that loads coalesce.

typedef long long index_t;

__device__ inline index_t entry() { return blockIdx.x * (index_t)blockDim.x + threadIdx.x; }

extern "C" __global__ void axpby(index_t n, double alpha, const double* x, double beta, double* y) {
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

extern "C" __global__ void cg_update(index_t n, double alpha, double beta, const double* z, const double* w,
                                     double* p, double* s, double* x, double* r) {
    const index_t i = entry();
    if (i >= n) return;
    const double direction = z[i] + beta * p[i];
    const double image = w[i] + beta * s[i];
    p[i] = direction;
    s[i] = image;
    x[i] += alpha * direction;
    r[i] -= alpha * image;
}
