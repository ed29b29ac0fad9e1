// Crossings, and the tiles' kernels: gpu_bddc.linalg.tiles says what each one does. All are launched over every tile,
// and those that are not due return at once, so the host never has to know which they are.

constexpr int TILE = 16;
enum SlotRow { V, STEP, STATE_STEP, INFLOW, SLOPE, BASE, OLD_SLOPE };
enum MapRow { BEFORE, REST, PEAK, UP, DOWN, CALM_RATE };

// `maps` points to this site's entry in the first of its rows of length n. A time is NaN until it has come.
__device__ inline void track(index_t n, double now, double time, double step, double level, double recovery,
                             double reach, double still, double leap, double* maps) {
    const double before = maps[BEFORE * n];

    double rest = maps[REST * n];
    const double rate = fabs(now - before) * (1 / step);
    if (rate <= maps[CALM_RATE * n]) {
        const double furthest = fmin(reach, leap + fabs(now - before));
        maps[REST * n] = rest += fmin(fmax(before - rest, -furthest), furthest);
        maps[CALM_RATE * n] = fmax(rate, still);
    }

    double peak = fmax(maps[PEAK * n], now);
    double up = maps[UP * n];
    if (up != up && before < level && now >= level) {
        maps[UP * n] = up = time + step * (level - before) / (now - before);
        maps[CALM_RATE * n] = -1;
        peak = now;
    }

    const double low = peak - recovery * (peak - rest);
    if (up == up && before > low && now <= low && maps[DOWN * n] != maps[DOWN * n])
        maps[DOWN * n] = time + step * (low - before) / (now - before);
    maps[BEFORE * n] = now;
    maps[PEAK * n] = peak;
}

extern "C" __global__ void track_crossings(index_t n, const double* v, double time, double step, double level,
                                           double recovery, double reach, double still, double* maps) {
    const index_t i = entry();
    if (i < n) track(n, v[i], time, step, level, recovery, reach, still, reach, maps + i);
}

// NaN if any slot's is. `slots` points to the tile's first.
__device__ inline double urgency_of(const double* slots, index_t stride, double state_step, double voltage_scale) {
    double largest = 0;
    for (int lane = 0; lane < TILE; ++lane) {
        const double slope = slots[SLOPE * stride + lane];
        const double change = fabs(slope - slots[OLD_SLOPE * stride + lane]);
        const double urgency = change / state_step + slope * slope / voltage_scale;
        if (urgency > largest || urgency != urgency) largest = urgency;
    }
    return largest;
}

// One thread for each tile.
extern "C" __global__ void plan(index_t tiles, int* due, const double* slots, index_t stride, double* limits,
                                double* begun, double* steps, double* elapsed, double* state_steps, double* leads,
                                double* urgency, const double* alarm, double* count, double* failed,
                                const int* sweep_counts, const double* sweep_leads, double tick_length, double bound,
                                double voltage_scale, double longest, Scalar now, double most) {
    const index_t tile = entry();
    if (tile >= tiles) return;
    const double tick = now;

    double limit = limits[tile];
    if (due[tile]) {
        urgency[tile] = urgency_of(slots + TILE * tile, stride, state_steps[tile] * tick_length, voltage_scale);
        if (urgency[tile] - urgency[tile] != 0) failed[tile] = fmin(failed[tile], begun[tile]);
        limit = fmin(2 * limit, longest);
    }
    while (limit > 1 && (urgency[tile] + alarm[tile]) * limit * limit > bound) limit /= 2;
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
    while ((2 << level) <= step) ++level;
    due[tile] = sweep_counts[level * tiles + tile];
    leads[tile] = sweep_leads[level * tiles + tile];
}

// From here on, one thread for each of the n slots.
extern "C" __global__ void begin(index_t n, const int* due, double* slots, index_t stride, const double* steps,
                                 const double* state_steps, const double* elapsed, double tick_length, Scalar now,
                                 double level, double recovery, double reach, double still, double leap, double* maps) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || !due[tile]) return;
    slots += slot;
    const double time = now, v = slots[BASE * stride] + slots[SLOPE * stride] * time;
    slots[V * stride] = v;
    slots[STEP * stride] = steps[tile] * tick_length;
    slots[STATE_STEP * stride] = state_steps[tile] * tick_length;

    const double since = elapsed[tile] * tick_length;
    if (since > 0) track(n, v, time - since, since, level, recovery, reach * since, still, leap, maps + slot);
}

extern "C" __global__ void residual(index_t n, const int* __restrict__ due, const double* __restrict__ slots,
                                    index_t stride, const double* leads, const index_t* __restrict__ column_starts,
                                    const int* __restrict__ columns, const index_t* __restrict__ entry_starts,
                                    const short* __restrict__ places, const float* __restrict__ stiffness,
                                    const float* __restrict__ mass, index_t has_mass, index_t sweep, Scalar time,
                                    int* wanted, double* out) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || due[tile] <= sweep || wanted[tile] < sweep) return;
    if (sweep == 0) wanted[tile] = 0;
    const double *base = slots + BASE * stride, *slope = slots + SLOPE * stride, *inflow = slots + INFLOW * stride;
    const double later = time + leads[tile];
    const double own = base[slot] + slope[slot] * later;

    double sum = 0;
    for (index_t at = entry_starts[tile] + slot % TILE; at < entry_starts[tile + 1]; at += TILE) {
        const int place = places[at];
        const index_t other = place < TILE ? TILE * tile + place : columns[column_starts[tile] + place - TILE];
        sum += stiffness[at] * (base[other] + slope[other] * later - own);
        if (has_mass) sum += mass[at] * (inflow[other] - inflow[slot]);
    }
    out[slot] = -sum;
}

extern "C" __global__ void relax(index_t n, const int* due, double* slots, index_t stride, const double* leads,
                                 const double* stiff, const double* stiffest, double* residual, double* directions,
                                 const double* source, int* wanted, double least_mass, double negligible,
                                 index_t sweep, Scalar time, Scalar source_age, Scalar source_span) {
    const index_t slot = entry(), tile = slot / TILE;
    if (slot >= n || due[tile] <= sweep || wanted[tile] < sweep) return;
    slots += slot;
    const double lead = leads[tile];

    // Chebyshev's recurrence for a spectrum within centre +- radius
    const double low = least_mass / (1 + lead * stiffest[tile]);
    const double centre = (1 + low) / 2, radius = (1 - low) / 2;
    double gain = 1 / centre, momentum = 0;
    for (index_t number = 0; number < sweep; ++number) {
        const double loss = radius * radius * gain / (number ? 4 : 2);
        gain = 1 / (centre - loss);
        momentum = loss * gain;
    }

    const double age = fmin(source_age + slots[STEP * stride] / 2, double(source_span));
    const double remaining = residual[slot] - slots[INFLOW * stride] - source[slot] - source[n + slot] * age;
    const double direction = gain * remaining / (1 + lead * stiff[slot]) + momentum * directions[slot];
    directions[slot] = direction;
    residual[slot] = 0;
    slots[INFLOW * stride] += direction;
    slots[SLOPE * stride] += direction;
    slots[BASE * stride] -= direction * time;

    // A tile's threads write the same value, and pass the test above whether they read the old one or the new.
    if (fabs(remaining) * slots[STEP * stride] > negligible) wanted[tile] = sweep + 1;
}

extern "C" __global__ void sample(index_t n, const double* slots, index_t stride, const int* wanted, Scalar time,
                                  double* out) {
    const index_t i = entry();
    if (i < n) out[i] = slots[BASE * stride + wanted[i]] + slots[SLOPE * stride + wanted[i]] * time;
}
