// Put before every module. No kernel knows how many lanes a warp has: threads meet only in shared memory.

typedef long long index_t;

__device__ inline index_t entry() { return blockIdx.x * (index_t)blockDim.x + threadIdx.x; }

// A number that changes between the launches of a graph lies on the device. Any other comes with the launch.
struct Scalar {
    const double* address;
    double value;
    __device__ operator double() const { return address ? *address : value; }
};

// As in gpu_bddc.linalg.tiles.
constexpr int TILE = 16;
enum SlotRow { V, STEP, TIME_LEFT, SUBSTEP, STATE_INDICATOR, DIFFUSION_RATE, SLOPE, BASE, AREA, OLD_SLOPE };
