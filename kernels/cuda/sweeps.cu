// The tiles' diffusion, with one thread for each of the n slots. gpu_bddc.linalg.tiles has the formulas.

struct TileMatrix {
    const index_t* column_starts;
    const int* columns;
    const index_t* entry_starts;
    const short* places;
    const float* stiffness;
    const float* mass;  // null if M is lumped

    __device__ index_t column(index_t tile, int place) const {
        return place < TILE ? TILE * tile + place : columns[column_starts[tile] + place - TILE];
    }
};

constexpr int THREADS = 256;  // in a block, as in launch.py
constexpr int STAGED = 128;  // places of a tile, which in a solid has about 100. Any more are computed for each entry.

// A (area + ahead base + square slope) + (M - I) (charge + ahead diffusion rate). All threads of a block must call it.
// Only differences count, and from the first slot's value they keep their digits in float32, which most GPUs need.
__device__ inline float of_integrals(const TileMatrix& matrix, index_t slot, bool is_due,
                                     const double* __restrict__ slots, index_t stride,
                                     const double* __restrict__ charge, double ahead, double square) {
    __shared__ float areas_of_tiles[THREADS / TILE][STAGED], charges_of_tiles[THREADS / TILE][STAGED];
    float *areas = areas_of_tiles[threadIdx.x / TILE], *charges = charges_of_tiles[threadIdx.x / TILE];
    const index_t tile = slot / TILE;
    const int lane = slot % TILE;

    const auto whole_area = [&](index_t i) {
        return slots[AREA * stride + i] + ahead * slots[BASE * stride + i] + square * slots[SLOPE * stride + i];
    };
    const double origin = is_due ? whole_area(TILE * tile) : 0;
    const auto area_of = [&](index_t i) { return float(whole_area(i) - origin); };
    const auto charge_of = [&](index_t i) { return float(charge[i] + ahead * slots[DIFFUSION_RATE * stride + i]); };

    const int places = is_due ? TILE + matrix.column_starts[tile + 1] - matrix.column_starts[tile] : 0;
    for (int place = lane; place < min(places, STAGED); place += TILE) {
        areas[place] = area_of(matrix.column(tile, place));
        if (matrix.mass) charges[place] = charge_of(matrix.column(tile, place));
    }
    __syncthreads();
    if (!is_due) return 0;

    float of_areas = 0, of_charges = 0;
    for (index_t at = matrix.entry_starts[tile] + lane; at < matrix.entry_starts[tile + 1]; at += TILE) {
        const int place = matrix.places[at];
        const float area = place < STAGED ? areas[place] : area_of(matrix.column(tile, place));
        of_areas += matrix.stiffness[at] * (area - areas[lane]);
        if (!matrix.mass) continue;
        const float other = place < STAGED ? charges[place] : charge_of(matrix.column(tile, place));
        of_charges += matrix.mass[at] * (other - charges[lane]);
    }
    return of_areas + of_charges;
}

__device__ inline float theta_dt_of(float step, float horizon) { return step - step * step / (2 * horizon); }

extern "C" __global__ void balance(index_t n, TileMatrix matrix, const double* slots, index_t stride,
                                   const double* charge, double age, double* product) {
    const index_t slot = entry();
    const float sum = of_integrals(matrix, slot, slot < n, slots, stride, charge, age, age * age / 2);
    if (slot < n) product[slot] = -sum;
}

extern "C" __global__ void multiply_integrals(index_t n, const int* due, const double* steps, const double* horizons,
                                              double tick_length, TileMatrix matrix, int* wanted, const double* slots,
                                              index_t stride, const double* charge, Scalar age, double* product) {
    const index_t slot = entry(), tile = slot / TILE;
    const bool is_due = slot < n && due[tile];
    double ahead = 0, square = 0;
    if (is_due) {
        const double at_end = age + steps[tile] * tick_length;
        ahead = age + horizons[tile];
        square = at_end * (ahead - at_end / 2);
    }
    const float sum = of_integrals(matrix, slot, is_due, slots, stride, charge, ahead, square);
    if (!is_due) return;
    wanted[tile] = 0;
    product[slot] = -sum / float(horizons[tile]);
}

extern "C" __global__ void multiply_direction(index_t n, const int* due, const double* steps, const double* horizons,
                                              double tick_length, TileMatrix matrix, const int* wanted, index_t sweep,
                                              const float* __restrict__ directions, double* product) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || !due[tile] || wanted[tile] < sweep) return;
    const float theta_dt = theta_dt_of(steps[tile] * tick_length, horizons[tile]), own = directions[slot];

    float sum = 0;
    for (index_t at = matrix.entry_starts[tile] + slot % TILE; at < matrix.entry_starts[tile + 1]; at += TILE) {
        const float weight = theta_dt * matrix.stiffness[at] + (matrix.mass ? matrix.mass[at] : 0.0f);
        sum += weight * (directions[matrix.column(tile, matrix.places[at])] - own);
    }
    product[slot] = -sum;
}

extern "C" __global__ void relax(index_t n, const int* due, const double* steps, const double* horizons,
                                 double tick_length, const double* inertias, const float* stiff,
                                 const double* stiffest, int* wanted,
                                 double* gains, double* product, float* residuals, float* directions, float* changes,
                                 double least_mass, double negligible, index_t few_sweeps, const double* diffusion_rate,
                                 const double* charge, const double* owed, const double* source, index_t sweep,
                                 Scalar age, Scalar source_age, Scalar source_span) {
    const index_t slot = entry(), tile = slot / TILE, tiles = n / TILE;
    if (slot >= n || !due[tile] || wanted[tile] < sweep - 1) return;
    if (wanted[tile] < sweep) {
        directions[slot] = 0;
        return;
    }
    const double step = steps[tile] * tick_length, horizon = horizons[tile];
    const float theta_dt = theta_dt_of(step, horizon), inertia = inertias ? inertias[slot] : 1;

    float residual = product[slot];
    if (sweep) {
        residual += residuals[slot] - inertia * directions[slot];
    } else {
        double own = owed[slot] - charge[slot] - diffusion_rate[slot] * (age + horizon);
        if (source) {
            const double followed = fmin(source_age + step, double(source_span)), rate = source[n + slot];
            own -= (source[slot] + rate * followed) * (source_age + horizon) - rate * followed * followed / 2;
        }
        residual += float(own) / float(horizon);
    }

    // Chebyshev's recurrence for a spectrum within centre +- radius
    const float low = float(least_mass) / (1 + theta_dt * float(stiffest[tile]));
    const float centre = (1 + low) / 2, radius = (1 - low) / 2;
    const float last_gain = sweep ? gains[(sweep - 1) % 2 * tiles + tile] : 0;
    const float loss = radius * radius * last_gain / (sweep == 1 ? 2 : 4), gain = 1 / (centre - loss);
    gains[sweep % 2 * tiles + tile] = gain;
    const float direction = gain * (residual / (inertia + theta_dt * stiff[slot]) + loss * directions[slot]);

    directions[slot] = direction;
    changes[slot] = sweep ? changes[slot] + direction : direction;
    residuals[slot] = residual;
    product[slot] = 0;

    // A tile's threads write the same value, and pass the tests above whether they read the old one or the new.
    const bool asks = fabsf(residual) * float(step) > inertia * float(negligible) || due[tile] > few_sweeps;
    if (asks && due[tile] > sweep + 1) wanted[tile] = sweep + 1;
}
