// What a translated kernel needs. machine.c has the other half.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef unsigned __int128 u128;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;
typedef _Bool pred;

#define REINTERPRET(From, To, value) (((union { From from; To to; }){.from = (value)}).to)

typedef struct { u32 x, y, z; } Triple;
typedef void Kernel(char** parameters);

extern Triple tid, ntid, ctaid, nctaid;
extern char shared_memory[];
extern u64 operations;  // in float64

void fault(const char* what) __attribute__((noreturn));
void barrier(void);
void add_constants(const void* start, u64 size);

// Each checks an access, and gives its address on the host.
void* in_global(u64 address, u32 size, int writes);
void* in_shared(u64 offset, u32 size, int writes);
void* in_any(u64 address, u32 size, int writes);

static inline f32 flushed(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? x * 0 : x; }

static inline s128 saturated(f64 x, s128 lowest, s128 highest) {
    return x != x ? 0 : x <= lowest ? lowest : x >= highest ? highest : (s128)x;
}

static inline u32 permuted(u64 bytes, u32 selectors) {
    u32 result = 0;
    for (int k = 0; k < 4; ++k, selectors >>= 4) {
        const s8 byte = bytes >> 8 * (selectors & 7);
        result |= (u32)(u8)(selectors & 8 ? byte >> 7 : byte) << 8 * k;
    }
    return result;
}
