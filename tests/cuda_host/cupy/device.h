// Runs CUDA kernels on the host, with one fibre for each thread. A warp runs as far as it can before the next one
// starts, so a missing barrier shows as a difference between the two orders.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[], __stop_shared_memory[];
__shared__ char some_shared_memory __attribute__((used));

static struct { unsigned x, y, z; } threadIdx, blockIdx, blockDim, gridDim;

namespace host {
enum State { READY, AT_SHUFFLE, AT_BARRIER, DONE };
static struct Fibre { jmp_buf place; bool made; State state; int shuffles; double offered[2]; } fibres[1024];
static jmp_buf scheduler;
static void (*body)(void**);
static void** arguments;

static __attribute__((noinline)) void pause(State state) {
    Fibre& me = fibres[threadIdx.x];
    me.state = state;
    if (!_setjmp(me.place)) _longjmp(scheduler, 1);
}

static void live() { for (;;) body(arguments), pause(DONE); }

static __attribute__((noinline)) void resume(unsigned thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    if (fibres[thread].made) _longjmp(fibres[thread].place, 1);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {};
    context.uc_stack.ss_sp = malloc(1 << 17), context.uc_stack.ss_size = 1 << 17;
    makecontext(&context, live, 0);
    fibres[thread].made = true;
    setcontext(&context);
}

static unsigned in_order(unsigned k, unsigned count, bool backwards) { return backwards ? count - 1 - k : k; }

static unsigned count(State state, unsigned begin, unsigned end) {
    unsigned found = 0;
    for (unsigned t = begin; t < end; ++t) found += fibres[t].state == state;
    return found;
}

static const char* run_block(bool backwards) {
    const unsigned threads = blockDim.x, warps = (threads + 31) / 32;
    memset(__start_shared_memory, 0xff, __stop_shared_memory - __start_shared_memory);
    for (unsigned t = 0; t < threads; ++t) fibres[t].state = READY, fibres[t].shuffles = 0;
    for (;;) {
        for (unsigned w = 0; w < warps; ++w) {
            const unsigned begin = 32 * in_order(w, warps, backwards), lanes = threads - begin < 32 ? threads - begin : 32;
            unsigned shuffling;
            do {
                for (unsigned k = 0; k < lanes; ++k) resume(begin + in_order(k, lanes, backwards));
                shuffling = count(AT_SHUFFLE, begin, begin + lanes);
            } while (shuffling == 32);
            if (shuffling) return "only some lanes of a warp reached a shuffle";
        }
        const unsigned waiting = count(AT_BARRIER, 0, threads);
        if (waiting != threads) return waiting ? "only some threads of a block reached a barrier" : nullptr;
    }
}

static const char* run(void (*kernel)(void**), void** values, const unsigned* sizes, bool backwards) {
    body = kernel, arguments = values, gridDim = {sizes[0], sizes[1], 1}, blockDim = {sizes[2], 1, 1};
    for (unsigned k = 0, blocks = sizes[0] * sizes[1]; k < blocks; ++k) {
        const unsigned block = in_order(k, blocks, backwards);
        blockIdx = {block % sizes[0], block / sizes[0], 0};
        if (const char* fault = run_block(backwards)) {
            for (Fibre& fibre : fibres) fibre.made = false;
            return fault;
        }
    }
    return nullptr;
}

// Three characters for each parameter: value, read-only or writable pointer; NumPy's kind; the size in bytes.
template <typename P> void describe(char*& text) {
    using T = std::remove_pointer_t<P>;
    *text++ = !std::is_pointer_v<P> ? 'v' : std::is_const_v<T> ? 'r' : 'w';
    *text++ = std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
    *text++ = '0' + sizeof(T);
}

template <typename... P> void signature(void (*)(P...), char* text) { (describe<P>(text), ...); }

template <typename... P, size_t... K> void call(void (*kernel)(P...), void** values, std::index_sequence<K...>) {
    kernel(*static_cast<P*>(values[K])...);
}

template <typename... P> void call(void (*kernel)(P...), void** values) { call(kernel, values, std::index_sequence_for<P...>{}); }
}  // namespace host

#define EXPORT_KERNEL(name)                                                                  \
    extern "C" void signature_##name(char* text) { host::signature(name, text); }            \
    extern "C" const char* launch_##name(void** values, const unsigned* sizes, bool backwards) { \
        return host::run([](void** v) { host::call(name, v); }, values, sizes, backwards);   \
    }

static void __syncthreads() { host::pause(host::AT_BARRIER); }
static void __threadfence() {}

static double __shfl_xor_sync(unsigned, double value, int distance) {
    host::Fibre& me = host::fibres[threadIdx.x];
    const int turn = me.shuffles++ % 2;
    me.offered[turn] = value;
    host::pause(host::AT_SHUFFLE);
    return host::fibres[threadIdx.x ^ distance].offered[turn];
}

static unsigned atomicInc(unsigned* at, unsigned limit) { return std::exchange(*at, *at >= limit ? 0 : *at + 1); }

static double __longlong_as_double(long long bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}
