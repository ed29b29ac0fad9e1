// The thickened front's kernel, with one thread for each of the n slots. gpu_bddc.linalg.backend says what it does.

// As in kernels/layout.py
enum FrontRow { RISING = 14, TRUST, NORMAL, RAY = NORMAL + 3 };
constexpr double OPPOSED = -0.3;

extern "C" __global__ void differentiate_front(index_t n, const int* due, const index_t* starts, const int* columns,
                                               const float* weights, const double* __restrict__ slots, index_t stride,
                                               Scalar age, double* sums, int* is_rising) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n) return;
    const auto at = [&](int row, index_t i) { return slots[row * stride + i]; };
    if (slot % TILE == 0) {
        bool any = false;
        for (int lane = 0; due[tile] && lane < TILE; ++lane) any |= at(RISING, slot + lane) > 0;
        is_rising[tile] = any;
    }
    if (!due[tile] || !(at(RISING, slot) > 0)) return;

    const double middle = age + at(STEP, slot) / 2, v = at(BASE, slot) + at(SLOPE, slot) * middle;
    double gradient[3] = {}, curvature = 0;
    for (index_t k = starts[slot]; k < starts[slot + 1]; ++k) {
        const index_t other = columns[k];
        const double rise = at(BASE, other) + at(SLOPE, other) * middle - v;
        double cosine = 0, of_other = 0, of_own = 0;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const double weight = weights[3 * k + axis];
            gradient[axis] += weight * rise;
            cosine += at(NORMAL + axis, slot) * at(NORMAL + axis, other);
            of_other += weight * at(RAY + axis, other);
            of_own += weight * at(RAY + axis, slot);
        }
        if (cosine > OPPOSED) curvature += at(TRUST, other) * (of_other - cosine * of_own);
    }
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) sums[axis * n + slot] = gradient[axis];
    sums[3 * n + slot] = at(TRUST, slot) > 0 ? curvature : 0;
}
