// The tiles' diffusion, with one thread for each of the n slots. gpu_bddc.linalg.tiles has the formulas.

struct TileMatrix {
    const index_t* column_starts;
    const int* columns;
    const index_t* entry_starts;
    const short* places;
    const float* stiffness;
    const float* mass;  // null if M is lumped

    __device__ index_t column(index_t tile, index_t at) const {
        const int place = places[at];
        return place < TILE ? TILE * tile + place : columns[column_starts[tile] + place - TILE];
    }
};

// A (area + ahead base + square slope) + (M - I) (charge + ahead diffusion rate)
__device__ inline double of_integrals(const TileMatrix& matrix, index_t slot, const double* __restrict__ slots,
                                      index_t stride, const double* __restrict__ charge, double ahead, double square) {
    const auto area_of = [&](index_t i) {
        return slots[AREA * stride + i] + ahead * slots[BASE * stride + i] + square * slots[SLOPE * stride + i];
    };
    const auto charge_of = [&](index_t i) { return charge[i] + ahead * slots[DIFFUSION_RATE * stride + i]; };
    const index_t tile = slot / TILE;
    const double own_area = area_of(slot), own_charge = matrix.mass ? charge_of(slot) : 0;

    double sum = 0;
    for (index_t at = matrix.entry_starts[tile] + slot % TILE; at < matrix.entry_starts[tile + 1]; at += TILE) {
        const index_t other = matrix.column(tile, at);
        sum += matrix.stiffness[at] * (area_of(other) - own_area);
        if (matrix.mass) sum += matrix.mass[at] * (charge_of(other) - own_charge);
    }
    return sum;
}

__device__ inline double theta_dt_of(double step, double horizon) { return step - step * step / (2 * horizon); }

extern "C" __global__ void balance(index_t n, TileMatrix matrix, const double* slots, index_t stride,
                                   const double* charge, double age, double* product) {
    const index_t slot = entry();
    if (slot < n) product[slot] = -of_integrals(matrix, slot, slots, stride, charge, age, age * age / 2);
}

extern "C" __global__ void multiply_integrals(index_t n, const int* due, const double* steps, const double* horizons,
                                              double tick_length, TileMatrix matrix, int* wanted, const double* slots,
                                              index_t stride, const double* charge, Scalar age, double* product) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || !due[tile]) return;
    wanted[tile] = 0;
    const double at_end = age + steps[tile] * tick_length, ahead = age + horizons[tile];
    const double square = at_end * (ahead - at_end / 2);
    product[slot] = -of_integrals(matrix, slot, slots, stride, charge, ahead, square) / horizons[tile];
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
        sum += weight * (directions[matrix.column(tile, at)] - own);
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
    const double step = steps[tile] * tick_length, horizon = horizons[tile], theta_dt = theta_dt_of(step, horizon);

    const double inertia = inertias ? inertias[slot] : 1;
    double residual = product[slot];
    if (sweep) {
        residual += residuals[slot] - float(inertia) * directions[slot];
    } else {
        double own = owed[slot] - charge[slot] - diffusion_rate[slot] * (age + horizon);
        if (source) {
            const double followed = fmin(source_age + step, double(source_span)), rate = source[n + slot];
            own -= (source[slot] + rate * followed) * (source_age + horizon) - rate * followed * followed / 2;
        }
        residual += own / horizon;
    }

    // Chebyshev's recurrence for a spectrum within centre +- radius
    const double low = least_mass / (1 + theta_dt * stiffest[tile]);
    const double centre = (1 + low) / 2, radius = (1 - low) / 2;
    const double loss = sweep ? radius * radius * gains[(sweep - 1) % 2 * tiles + tile] / (sweep == 1 ? 2 : 4) : 0;
    const double gain = gains[sweep % 2 * tiles + tile] = 1 / (centre - loss);
    const float direction = gain * (residual / (inertia + theta_dt * stiff[slot]) + loss * directions[slot]);

    directions[slot] = direction;
    changes[slot] = sweep ? changes[slot] + direction : direction;
    residuals[slot] = residual;
    product[slot] = 0;

    // A tile's threads write the same value, and pass the tests above whether they read the old one or the new.
    const bool asks = fabs(residual) * step > inertia * negligible || due[tile] > few_sweeps;
    if (asks && due[tile] > sweep + 1) wanted[tile] = sweep + 1;
}
