// The eikonal kernels. gpu_bddc.linalg.eikonal has the formulas.

// As in kernels/layout.py and launch.py
constexpr int FACES = 8, THREADS = 256, TEAMS = THREADS / FACES;
constexpr double FLAT = 1e-9;

__device__ inline double never() { return __longlong_as_double(0x7ff0000000000000LL); }

// With a thread for each of the n = FACES nodes lanes.
extern "C" __global__ void measure_faces(index_t n, const index_t* starts, const int* corners, const int* elements,
                                         float* gram, const double* __restrict__ points,
                                         const float* __restrict__ metrics) {
    if (entry() >= n) return;
    const index_t node = entry() / FACES, lane = entry() % FACES;
    for (index_t batch = starts[node]; batch < starts[node + 1]; ++batch) {
        const float* m = metrics + 6 * (index_t)elements[FACES * batch + lane];
        double edges[3][3], weighted[3][3];
#pragma unroll
        for (int i = 0; i < 3; ++i) {
            const double* corner = points + 3 * (index_t)corners[FACES * (3 * batch + i) + lane];
            const double x = corner[0] - points[3 * node], y = corner[1] - points[3 * node + 1],
                         z = corner[2] - points[3 * node + 2];
            edges[i][0] = x, edges[i][1] = y, edges[i][2] = z;
            weighted[i][0] = m[0] * x + m[3] * y + m[4] * z;
            weighted[i][1] = m[3] * x + m[1] * y + m[5] * z;
            weighted[i][2] = m[4] * x + m[5] * y + m[2] * z;
        }
#pragma unroll
        for (int i = 0; i < 3; ++i)
#pragma unroll
            for (int j = i; j < 3; ++j)
                gram[FACES * (6 * batch + (i == j ? i : 2 + i + j)) + lane] =
                    edges[i][0] * weighted[j][0] + edges[i][1] * weighted[j][1] + edges[i][2] * weighted[j][2];
    }
}

template <typename Real>
__device__ inline double product(const Real* m, const double* a, const double* b) {
    return a[0] * (m[0] * b[0] + m[3] * b[1] + m[4] * b[2]) + a[1] * (m[3] * b[0] + m[1] * b[1] + m[5] * b[2]) +
           a[2] * (m[4] * b[0] + m[5] * b[1] + m[2] * b[2]);
}

// Likewise.
extern "C" __global__ void aim_faces(index_t n, const index_t* starts, const int* corners, const int* elements,
                                     float* bends, double* origins, const double* __restrict__ points,
                                     const float* __restrict__ metrics, index_t count,
                                     const double* __restrict__ sources) {
    if (entry() >= n) return;
    const index_t node = entry() / FACES, lane = entry() % FACES;
    const double *point = points + 3 * node, *own = sources;
    double first = never();
    for (const double* each = sources; each < sources + 10 * count; each += 10) {
        const double ray[3] = {point[0] - each[0], point[1] - each[1], point[2] - each[2]};
        const double arrival = each[3] + sqrt(fmax(product(each + 4, ray, ray), 0.0));
        if (arrival < first) own = each, first = arrival;
    }
    if (lane == 0) origins[node] = own[3];

    const double ray[3] = {point[0] - own[0], point[1] - own[1], point[2] - own[2]};
    for (index_t batch = starts[node]; batch < starts[node + 1]; ++batch) {
        const float* m = metrics + 6 * (index_t)elements[FACES * batch + lane];
        const double distance = sqrt(fmax(product(m, ray, ray), 0.0));
        bends[FACES * (4 * batch + 3) + lane] = distance;
#pragma unroll
        for (int i = 0; i < 3; ++i) {
            const double* corner = points + 3 * (index_t)corners[FACES * (3 * batch + i) + lane];
            const double other[3] = {corner[0] - own[0], corner[1] - own[1], corner[2] - own[2]};
            const double lengths = sqrt(fmax(product(m, other, other), 0.0)) * distance;
            const double cosine = lengths > 0 ? product(m, other, ray) / lengths : 1;
            bends[FACES * (4 * batch + i) + lane] = 1 - fmin(fmax(cosine, 0.0), 1.0);
        }
    }
}

__device__ inline double over_side(double g0, double g1, double g01, double c0, double c1) {
    const double det = g0 * g1 - g01 * g01, alpha = g0 + g1 - 2 * g01, c = c1 - c0;
    if (!(det > FLAT * g0 * g1 && c * c <= alpha)) return never();
    const double t = ((g0 - g01) * c + sqrt(det * (alpha - c * c))) / alpha;
    return t * (g1 - g01) + g01 * c >= 0 && t * (g0 - g01) >= g0 * c ? c0 + t : never();
}

// With k = det G^-1, and the times less the first.
__device__ inline double over_face(const double* g, const double* of_corners) {
    const double k[6] = {g[1] * g[2] - g[5] * g[5], g[0] * g[2] - g[4] * g[4], g[0] * g[1] - g[3] * g[3],
                         g[4] * g[5] - g[3] * g[2], g[3] * g[5] - g[4] * g[1], g[3] * g[4] - g[0] * g[5]};
    const double det = g[0] * k[0] + g[3] * k[3] + g[4] * k[4];
    const double b = of_corners[1] - of_corners[0], c = of_corners[2] - of_corners[0];
    if (!(det > FLAT * g[0] * g[1] * g[2] && fabs(b) + fabs(c) < never())) return never();
    const double ones[3] = {k[0] + k[3] + k[4], k[3] + k[1] + k[5], k[4] + k[5] + k[2]};
    const double of_c[3] = {k[3] * b + k[4] * c, k[1] * b + k[5] * c, k[5] * b + k[2] * c};
    const double alpha = ones[0] + ones[1] + ones[2], beta = ones[1] * b + ones[2] * c;
    const double t = (beta + sqrt(beta * beta - alpha * (of_c[1] * b + of_c[2] * c - det))) / alpha;
    const bool hits = t * ones[0] >= of_c[0] && t * ones[1] >= of_c[1] && t * ones[2] >= of_c[2];
    return hits && alpha > 0 ? of_corners[0] + t : never();
}

// By way of one face, whose entries are FACES apart. The plain scheme has no origin.
__device__ inline double arrival(const int* corners, const float* gram, const float* bends, const double* origin,
                                 const double* passed) {
    double c[3] = {passed[corners[0]], passed[corners[FACES]], passed[corners[2 * FACES]]};
    if (!(fmin(c[0], fmin(c[1], c[2])) < never())) return never();
    double g[6], best = never();
#pragma unroll
    for (int i = 0; i < 6; ++i) g[i] = gram[FACES * i];
#pragma unroll
    for (int i = 0; i < 3; ++i) {
        const double length = sqrt(g[i]);
        if (origin && c[i] > *origin) {
            const double since = c[i] - *origin, reach = bends[3 * FACES] + length;
            c[i] -= bends[FACES * i] * (since < reach ? since : reach * reach / since);
        }
        best = fmin(best, c[i] + length);
    }
    best = fmin(best, over_side(g[0], g[1], g[3], c[0], c[1]));
    best = fmin(best, over_side(g[0], g[2], g[4], c[0], c[2]));
    best = fmin(best, over_side(g[1], g[2], g[5], c[1], c[2]));
    return fmin(best, over_face(g, c));
}

// The clock has whether the scheme is factored, the tolerance, the first horizon, and what each round adds to it.
__device__ inline double horizon(const double* clock, index_t round) { return clock[2] + round * clock[3]; }

// A block has THREADS nodes, which its teams take in turns.
extern "C" __global__ void update_nodes(index_t n, const index_t* starts, const int* corners, const float* gram,
                                        const float* bends, const double* origins, double* times,
                                        const double* __restrict__ passed, double* due, const double* clock,
                                        index_t round) {
    __shared__ double best[FACES][THREADS + 1];
    __shared__ bool is_due[THREADS];
    const index_t own = entry(), first = own - threadIdx.x;
    is_due[threadIdx.x] = own < n && due[own] <= horizon(clock, round);
    __syncthreads();

    const int lane = threadIdx.x % FACES;
    for (int place = threadIdx.x / FACES; place < THREADS; place += TEAMS) {
        if (!is_due[place]) continue;
        const index_t node = first + place;
        const double* origin = clock[0] ? origins + node : nullptr;
        double time = never();
        for (index_t batch = starts[node]; batch < starts[node + 1]; ++batch) {
            const index_t row = FACES * batch;
            time = fmin(time, arrival(corners + 3 * row + lane, gram + 6 * row + lane, bends + 4 * row + lane, origin,
                                      passed));
        }
        best[lane][place] = time;
    }
    __syncthreads();

    if (!is_due[threadIdx.x]) return;
    double time = times[own];
    for (int other = 0; other < FACES; ++other) time = fmin(time, best[other][threadIdx.x]);
    times[own] = time;
    due[own] = time < passed[own] - clock[1] && time > horizon(clock, round) ? time : never();
}

// Of several threads that make a node due, any may have its way: all their times are within the horizon.
extern "C" __global__ void pass_on(index_t n, const index_t* neighbour_starts, const int* neighbours,
                                   const double* times, double* passed, double* due, const double* clock,
                                   index_t round) {
    const index_t node = entry();
    if (node >= n) return;
    const double time = times[node];
    if (!(time <= horizon(clock, round) && time < passed[node] - clock[1])) return;
    passed[node] = time;
    for (index_t k = neighbour_starts[node]; k < neighbour_starts[node + 1]; ++k) due[neighbours[k]] = time;
}
