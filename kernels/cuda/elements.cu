// Element and membrane matrices, and their assembly.

constexpr int MOST_NODES = 8;

struct Vector {
    double x, y, z;
    __device__ Vector operator+(Vector b) const { return {x + b.x, y + b.y, z + b.z}; }
    __device__ Vector operator*(double a) const { return {a * x, a * y, a * z}; }
    __device__ double dot(Vector b) const { return x * b.x + y * b.y + z * b.z; }
};

__device__ inline Vector load(const double* at) { return {at[0], at[1], at[2]}; }

__device__ inline Vector combination(const Vector (&basis)[3], const double* weights, int dimension) {
    Vector sum = {};
#pragma unroll
    for (int d = 0; d < 3; ++d)
        if (d < dimension) sum = sum + basis[d] * weights[d];
    return sum;
}

// One thread for each row of each element's matrix of grad(a) . tensor grad(b) + density a b.
extern "C" __global__ void element_matrices(index_t count, index_t k, index_t points, index_t dimension,
                                            const double* __restrict__ corners, const double* __restrict__ tensors,
                                            const double* __restrict__ density, const double* __restrict__ values,
                                            const double* __restrict__ gradients, const double* __restrict__ weights,
                                            double* out) {
    const index_t row = entry();
    const index_t e = row / k;
    const index_t a = row % k;
    if (e >= count) return;
    double sums[MOST_NODES] = {};
    for (int q = 0; q < points; ++q) {
        const double* slopes = gradients + q * k * dimension;
        Vector tangent[3] = {}, dual[3] = {};  // Gram-Schmidt turns the tangents into the coordinates' gradients
        double squared_measure = 1;
#pragma unroll
        for (int d = 0; d < 3; ++d) {
            if (d >= dimension) continue;
            for (int b = 0; b < k; ++b) tangent[d] = tangent[d] + load(corners + 3 * (e * k + b)) * slopes[b * dimension + d];
            Vector height = tangent[d];
#pragma unroll
            for (int c = 0; c < d; ++c) height = height + tangent[c] * -dual[c].dot(tangent[d]);
            squared_measure *= height.dot(height);
            dual[d] = height * (1 / height.dot(height));
#pragma unroll
            for (int c = 0; c < d; ++c) dual[c] = dual[c] + dual[d] * -dual[c].dot(tangent[d]);
        }
        const Vector own = combination(dual, slopes + a * dimension, dimension);
        const double* tensor = tensors + 9 * e;
        const Vector flux = {load(tensor).dot(own), load(tensor + 3).dot(own), load(tensor + 6).dot(own)};
        const double measure = weights[q] * sqrt(squared_measure);
        const double mass = density[e] * values[q * k + a];
#pragma unroll
        for (int b = 0; b < MOST_NODES; ++b)
            if (b < k) sums[b] += measure * (flux.dot(combination(dual, slopes + b * dimension, dimension)) + mass * values[q * k + b]);
    }
#pragma unroll
    for (int b = 0; b < MOST_NODES; ++b)
        if (b < k) out[row * k + b] = sums[b];
}

// One thread for each row of the matrix, which adds its elements in their order: no atomics are needed.
extern "C" __global__ void assemble(index_t rows, index_t k, const double* local, const int* nodes, const int* order,
                                    const int* starts, const int* indptr, const int* indices, double* data) {
    const index_t r = entry();
    if (r >= rows) return;
    for (int at = starts[r]; at < starts[r + 1]; ++at) {
        const index_t corner = order[at], element = corner - corner % k;
        for (int b = 0; b < k; ++b) {
            int low = indptr[nodes[corner]], high = indptr[nodes[corner] + 1] - 1;
            while (low < high) {
                const int middle = low + (high - low) / 2;
                if (indices[middle] < nodes[element + b]) low = middle + 1;
                else high = middle;
            }
            data[low] += local[corner * k + b];
        }
    }
}
