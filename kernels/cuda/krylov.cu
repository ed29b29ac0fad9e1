// The scalars of a Krylov solve, as in kernels/krylov.py. The first two kernels take one thread.

enum Entry { STATUS, COUNT, TARGET, RHS_NORM, START, CURVATURE, MOVES, ALPHA, BETA, LOG };
enum Status { RUNNING, FINISHED, UNMEASURED, BROKEN };
constexpr int LOG_ROWS = 32;
constexpr double LEAST_PREDICTABLE_DROP = 1e-11, LARGEST = 1.7976931348623157e308;

__device__ inline Status status_of(double residual, double target) {
    return target < residual && residual <= LARGEST ? RUNNING : FINISHED;
}

extern "C" __global__ void start_solve(const double* squares, const double* limits, double* state) {
    const double rhs = sqrt(squares[0]), yardstick = sqrt(squares[1]), start = sqrt(squares[2]);
    const double of_rhs = limits[0], of_yardstick = limits[1], floor = limits[2];
    const double of_start = limits[3], least_of_rhs = limits[4];

    double relative = of_rhs * rhs;
    if (of_start * start < relative && least_of_rhs * rhs < relative)
        relative = fmax(of_start * start, least_of_rhs * rhs);
    const double target = fmax(floor, fmax(relative, of_yardstick * yardstick));

    state[STATUS] = status_of(start, target);
    state[TARGET] = target;
    state[RHS_NORM] = rhs;
    state[START] = start;
    state[COUNT] = state[CURVATURE] = state[MOVES] = 0;
}

extern "C" __global__ void cg_scalars(const double* dots, double* state) {
    state[MOVES] = 0;
    if (state[STATUS] != double(RUNNING)) return;
    const double rz = dots[0], zw = dots[1], zs = dots[2], rr = dots[3], rw = dots[4], rs = dots[5];
    const double ww = dots[6], ws = dots[7], ss = dots[8];

    const double beta = state[CURVATURE] != 0 ? -zs / state[CURVATURE] : 0.0;
    const double curvature = zw + beta * zs;
    if (!(0 < curvature && curvature <= LARGEST)) {
        state[STATUS] = BROKEN;
        return;
    }
    const double alpha = rz / curvature;

    const double square = rr - 2 * alpha * (rw + beta * rs) + alpha * alpha * (ww + 2 * beta * ws + beta * beta * ss);
    const bool is_predictable = square > LEAST_PREDICTABLE_DROP * rr;
    const double residual = is_predictable ? sqrt(square) : 0.0;

    double* row = state + LOG + 3 * (index_t(state[COUNT]) % LOG_ROWS);
    state[STATUS] = is_predictable ? status_of(residual, state[TARGET]) : UNMEASURED;
    state[COUNT] += 1;
    state[CURVATURE] = curvature;
    state[MOVES] = 1;
    row[0] = state[ALPHA] = alpha;
    row[1] = state[BETA] = beta;
    row[2] = residual;
}

extern "C" __global__ void cg_update(index_t n, const double* __restrict__ state, const double* z, const double* w,
                                     double* p, double* s, double* x, double* r) {
    const index_t i = entry();
    if (i >= n || state[MOVES] == 0) return;
    const double alpha = state[ALPHA], beta = state[BETA];
    const double direction = z[i] + beta * p[i];
    const double image = w[i] + beta * s[i];
    p[i] = direction;
    s[i] = image;
    x[i] += alpha * direction;
    r[i] -= alpha * image;
}
