// The simulated device's memory and threads.

#include <setjmp.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { MOST_THREADS = 1024, MOST_SHARED = 48 << 10, STACK = 1 << 20, SECTOR = 32 };
static const u64 ADDRESSES = 1ull << 35;

Triple tid, ntid, ctaid, nctaid;
char shared_memory[MOST_SHARED] __attribute__((aligned(16)));
u64 operations, bytes_moved;
int is_metering;

static jmp_buf on_fault;
static const char* complaint;

void fault(const char* what) {
    complaint = what;
    _longjmp(on_fault, 1);
}

static void* pages(u64 size) {
    return mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

// Global memory

static u64 base;
static u8* valid;     // for each eight bytes, how many of them belong to an array
static u32* touched;  // for each sector, the last launch that read it, and the last that wrote it
static char* stacks;
static u32 launches;

u64 reserve_memory(void) {
    valid = pages(ADDRESSES / 8);
    touched = pages(ADDRESSES / SECTOR * 2 * sizeof(u32));
    stacks = pages((u64)MOST_THREADS * STACK);
    return base = (u64)pages(ADDRESSES);
}

// A new array is all NaN.
void mark(u64 address, u64 size, int is_array) {
    u8* first = valid + (address - base) / 8;
    memset(first, 8 * is_array, size / 8);
    if (size % 8) first[size / 8] = size % 8 * is_array;
    if (is_array) memset((void*)address, 0xff, size);
}

int is_allocated(u64 address, u64 size) {
    const u64 start = address - base, end = start + size;
    if (start >= ADDRESSES || end > ADDRESSES) return 0;
    for (u64 word = start / 8; word < end / 8; ++word)
        if (valid[word] < 8) return 0;
    return valid[end / 8] >= end % 8;
}

static struct { u64 start, size; } constants[4096];
static int constant_count;

void add_constants(const void* start, u64 size) {
    constants[constant_count].start = (u64)start;
    constants[constant_count++].size = size;
}

void* in_global(u64 address, u32 size, int writes) {
    const u64 offset = address - base;
    if (address & (size - 1)) fault("a misaligned address");
    if (offset >= ADDRESSES) {
        for (int k = 0; k < constant_count; ++k)
            if (address - constants[k].start < constants[k].size) return (void*)address;
        fault("a host pointer");
    }
    const u64 last = offset + size - 1;
    if (valid[last / 8] <= last % 8) fault("an access out of bounds");
    if (is_metering && touched[offset / SECTOR * 2 + writes] != launches) {
        touched[offset / SECTOR * 2 + writes] = launches;
        bytes_moved += SECTOR;
    }
    return (void*)address;
}

// Shared memory. Between two barriers, a word that one thread writes is no other thread's business.

enum { SEVERAL = MOST_THREADS };
static struct { u64 phase; u16 thread, was_written; } uses[MOST_SHARED / 4];
static u64 phase;
static u32 shared_size, thread;

void* in_shared(u64 offset, u32 size, int writes) {
    if (offset + size > shared_size) fault("an access out of bounds, in shared memory");
    if (offset & (size - 1)) fault("a misaligned address");
    typeof(*uses)* use = uses + offset / 4;
    if (use->phase != phase) {
        use->phase = phase;
        use->thread = thread;
        use->was_written = 0;
    }
    use->was_written |= writes;
    if (use->thread != thread) {
        use->thread = SEVERAL;
        if (use->was_written && size >= 4) fault("a race in shared memory");
    }
    return shared_memory + offset;
}

static char* top_of_stack;

void* in_any(u64 address, u32 size, int writes) {
    const u64 offset = address - (u64)shared_memory;
    if (offset < MOST_SHARED) return in_shared(offset, size, writes);
    const int is_local = address < (u64)top_of_stack && address > (u64)__builtin_frame_address(0);
    return is_local ? (void*)address : in_global(address, size, writes);
}

// Threads. Those of a kernel with barriers are fibres, which take turns.

static Kernel* kernel;
static char** parameters;
static jmp_buf scheduler, fibres[MOST_THREADS];
static int has_ended[MOST_THREADS], has_begun[MOST_THREADS];

void barrier(void) {
    if (!_setjmp(fibres[thread])) _longjmp(scheduler, 1);
}

static void fibre(void) {
    for (;;) {
        kernel(parameters);
        has_ended[thread] = 1;
        barrier();
    }
}

static void run_to_barrier(void) {
    static ucontext_t start;
    top_of_stack = stacks + (thread + 1ull) * STACK;
    if (_setjmp(scheduler)) return;
    if (has_begun[thread]) _longjmp(fibres[thread], 1);
    has_begun[thread] = 1;
    getcontext(&start);
    start.uc_stack.ss_sp = top_of_stack - STACK;
    start.uc_stack.ss_size = STACK - thread % 64 * 320;  // stacks that are aligned alike would share cache sets
    makecontext(&start, fibre, 0);
    setcontext(&start);
}

static u64 volume(Triple sizes) { return (u64)sizes.x * sizes.y * sizes.z; }

static Triple position(u64 number, Triple sizes) {
    if (number < sizes.x) return (Triple){number, 0, 0};
    return (Triple){number % sizes.x, number / sizes.x % sizes.y, number / sizes.x / sizes.y};
}

// Every other launch runs backwards, so that a result which hangs on the order comes out wrong.
static u64 in_order(u64 number, u64 count) { return launches % 2 ? count - 1 - number : number; }

static void run_block(int has_barriers) {
    const u32 count = volume(ntid);
    memset(shared_memory, 0xff, shared_size);
    if (has_barriers) memset(has_ended, 0, count * sizeof(int));
    for (u32 ended = 0; ended < count;) {
        ++phase;
        for (u32 k = 0; k < count; ++k) {
            thread = in_order(k, count);
            tid = position(thread, ntid);
            has_barriers ? run_to_barrier() : kernel(parameters);
            ended += !has_barriers || has_ended[thread];
        }
        if (ended && ended < count) fault("a barrier that only some threads reach");
    }
}

// Gives the complaint, or null.
const char* run_grid(Kernel* function, char** values, const Triple* sizes, u32 shared_bytes, int has_barriers) {
    kernel = function;
    parameters = values;
    nctaid = sizes[0];
    ntid = sizes[1];
    shared_size = shared_bytes;
    top_of_stack = __builtin_frame_address(0);
    ++launches;
    if (_setjmp(on_fault)) {
        memset(has_begun, 0, sizeof has_begun);
        return complaint;
    }
    for (u64 block = 0; block < volume(nctaid); ++block) {
        ctaid = position(in_order(block, volume(nctaid)), nctaid);
        run_block(has_barriers);
    }
    return 0;
}
