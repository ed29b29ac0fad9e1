// Crossings, and the tiles' kernels: gpu_bddc.linalg.tiles says what each one does. All are launched over every tile,
// and those that are not due return at once, so the host never has to know which they are.

constexpr int THREADS = 256;  // in a block, as in launch.py

// The detector of gpu_bddc.linalg.crossings. `rows` points to this site's entry in the first of `height` rows of n.
enum DetectorRow { BEFORE, REST, PEAK, UP, DOWN, CALM_RATE, COUNT, TIMES };
constexpr double IN_A_BEAT = -1;
constexpr double ROOM_FOR_WAVERS = 2;

__device__ inline void list(index_t n, double signed_time, bool wavers, double* rows, index_t height) {
    if (height <= COUNT || (wavers && rows[COUNT * n] >= ROOM_FOR_WAVERS)) return;
    const index_t row = TIMES + (index_t)rows[COUNT * n];
    if (row < height) rows[row * n] = signed_time;
    rows[COUNT * n] += 1;
}

__device__ inline void track(index_t n, double now, double time, double step, double level, double recovery,
                             double reach, double still, double swing, double* rows, index_t height) {
    const double recovering = __longlong_as_double(0x7ff0000000000000ULL);  // infinity
    const double before = rows[BEFORE * n], rate = fabs(now - before) * (1 / step);
    double rest = rows[REST * n], calm_rate = rows[CALM_RATE * n], peak = fmax(rows[PEAK * n], now);

    const double overlap = fmin(calm_rate, rate + swing) - fmax(-calm_rate, rate - swing);
    const bool is_all_calm = rate + swing <= calm_rate;
    if (calm_rate == recovering) {
        rows[REST * n] = rest = fmin(rest, now);
    } else if (is_all_calm || overlap > 0) {
        const double furthest = is_all_calm ? reach : reach * (overlap / (2 * swing));
        rows[REST * n] = rest += fmin(fmax(before - rest, -furthest), furthest);
    }
    if (calm_rate == recovering ? rate <= still && now < level : rate <= calm_rate)
        rows[CALM_RATE * n] = calm_rate = fmax(rate, still);

    if (before < level && now >= level) {
        const double when = time + step * (level - before) / (now - before);
        list(n, when, calm_rate == IN_A_BEAT && recovery != 0, rows, height);
        if (rows[UP * n] != rows[UP * n]) rows[UP * n] = when;
        if (calm_rate != IN_A_BEAT) peak = now;
        rows[CALM_RATE * n] = calm_rate = IN_A_BEAT;
    }

    const double low = recovery ? peak - recovery * (peak - rest) : level;
    if (before >= low && now < low && (calm_rate == IN_A_BEAT || !recovery)) {
        const double when = time + step * (low - before) / (now - before);
        list(n, -when, false, rows, height);
        if (rows[DOWN * n] != rows[DOWN * n] && rows[UP * n] == rows[UP * n]) rows[DOWN * n] = when;
        rows[REST * n] = now;
        rows[CALM_RATE * n] = recovering;
    }
    rows[BEFORE * n] = now;
    rows[PEAK * n] = peak;
}

extern "C" __global__ void track_crossings(index_t n, const double* v, double time, double step, double level,
                                           double recovery, double reach, double still, double* rows, index_t height) {
    const index_t i = entry();
    if (i < n) track(n, v[i], time, step, level, recovery, reach, still, 0, rows + i, height);
}

// One thread for each tile.
extern "C" __global__ void plan(index_t tiles, int* due, double* limits, double* begun, double* steps, double* elapsed,
                                double* state_steps, double* horizons, const double* indicator,
                                const double* neighbour_indicator, double* count, const int* sweep_counts,
                                const double* sweep_horizons, double bound, Scalar now, double most) {
    const index_t tile = entry();
    if (tile >= tiles) return;
    const double tick = now;

    double limit = limits[tile];
    while (limit > 1 && (indicator[tile] + neighbour_indicator[tile]) * limit * limit > bound) limit /= 2;
    limits[tile] = limit;

    const double since = tick - begun[tile];
    if (limit > most && most > 0 && since < steps[tile]) {
        due[tile] = 0;
        return;
    }
    const double step = fmin(limit, most);
    state_steps[tile] = fmax(since - steps[tile] / 2, 0.0) + step / 2;
    elapsed[tile] = since;
    begun[tile] = tick;
    steps[tile] = step;
    count[tile] += most > 0;

    int level = 0;
    while ((1 << level) < step) ++level;
    due[tile] = sweep_counts[level * tiles + tile];
    horizons[tile] = sweep_horizons[level * tiles + tile];
}

// From here on, one thread for each of the n slots.
extern "C" __global__ void begin(index_t n, const int* due, double* slots, index_t stride, const double* steps,
                                 const double* state_steps, const double* elapsed, double tick_length, Scalar now,
                                 Scalar age, double level, double recovery, double reach, double still, double* rows,
                                 index_t height) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || !due[tile]) return;
    slots += slot;
    const double slope = slots[SLOPE * stride], v = slots[BASE * stride] + slope * age;
    const double step = steps[tile] * tick_length, state_step = state_steps[tile] * tick_length;
    slots[V * stride] = v + slope * ((step - state_step) / 2);
    slots[STEP * stride] = step;
    slots[TIME_LEFT * stride] = slots[SUBSTEP * stride] = state_step;
    slots[STATE_INDICATOR * stride] = 0;
    const double swing = fabs(slope - slots[OLD_SLOPE * stride]) / 2;
    slots[OLD_SLOPE * stride] = slope;

    const double time = now, since = elapsed[tile] * tick_length;
    if (since > 0) track(n, v, time - since, since, level, recovery, reach * since, still, swing, rows + slot, height);
}

extern "C" __global__ void track_tiles(index_t n, const int* due, const double* slots, index_t stride,
                                       const double* elapsed, double tick_length, Scalar now, Scalar age, double level,
                                       double recovery, double reach, double still, double* rows, index_t height) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || !due[tile]) return;
    slots += slot;
    const double slope = slots[SLOPE * stride], v = slots[BASE * stride] + slope * age;
    const double swing = fabs(slope - slots[OLD_SLOPE * stride]) / 2;
    const double time = now, since = elapsed[tile] * tick_length;
    if (since > 0) track(n, v, time - since, since, level, recovery, reach * since, still, swing, rows + slot, height);
}

extern "C" __global__ void finish(index_t n, const int* due, double* slots, index_t stride, const double* inertias,
                                  const float* changes, float* directions, double* charge, double* limits, const double* begun,
                                  const double* state_steps, double* indicator, double* failed, double tick_length,
                                  double voltage_scale, double longest, Scalar now) {
    __shared__ double of_slots[THREADS];
    const index_t slot = entry(), tile = slot / TILE;
    const bool is_due = slot < n && due[tile];
    if (is_due) {
        slots += slot;
        const double age = now, change = changes[slot];
        const double slope = slots[SLOPE * stride] += change;
        const double of_diffusion = inertias ? change * inertias[slot] : change;
        slots[DIFFUSION_RATE * stride] += of_diffusion;
        slots[BASE * stride] -= change * age;
        slots[AREA * stride] += change * (age * age / 2);
        charge[slot] -= of_diffusion * age;
        directions[slot] = 0;

        const double bend = fabs(slope - slots[OLD_SLOPE * stride]) / (state_steps[tile] * tick_length);
        of_slots[threadIdx.x] = bend + slope * slope / voltage_scale + slots[STATE_INDICATOR * stride];
    }
    __syncthreads();
    if (!is_due || slot % TILE) return;

    double largest = 0;  // or NaN, if any slot's is
    for (int lane = 0; lane < TILE; ++lane) {
        const double own = of_slots[threadIdx.x + lane];
        if (own > largest || own != own) largest = own;
    }
    indicator[tile] = largest;
    if (largest - largest != 0) failed[tile] = fmin(failed[tile], begun[tile]);
    limits[tile] = fmin(2 * limits[tile], longest);
}

extern "C" __global__ void rebase(index_t n, double* slots, index_t stride, double* product, double* charge,
                                  double* owed, double age) {
    const index_t slot = entry();
    if (slot >= n) return;
    slots += slot;
    owed[slot] += product[slot] - charge[slot] - slots[DIFFUSION_RATE * stride] * age;
    product[slot] = charge[slot] = slots[AREA * stride] = 0;
    slots[BASE * stride] += slots[SLOPE * stride] * age;
}

extern "C" __global__ void sample(index_t n, const double* slots, index_t stride, const int* wanted, Scalar age,
                                  double* out) {
    const index_t i = entry();
    if (i < n) out[i] = slots[BASE * stride + wanted[i]] + slots[SLOPE * stride + wanted[i]] * age;
}
