/* The inner loops for float32 and 32-bit lanes. Each function has a NumPy twin that gives the same bytes.
 *
 * But for AES, the checksum and AVX2, the loops are plain C for the compiler to vectorize, once for each instruction
 * set; the loader picks one for the processor. Build with -ffp-contract=off, so that rounding matches NumPy's.
 * Every size is checked before a loop runs, which a long one does without the GIL. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "big-endian machines use the NumPy path"
#endif

#ifndef VECTORIZED
#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__)
#define VECTORIZED
#elif __GNUC__ >= 12
#define VECTORIZED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#endif
#endif

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MAGNITUDE(bits) ((bits) & 0x7fffffff) /* of a float, which orders like these, with NaN above infinity */
#define EACH(i, n) for (size i = 0; i < (n); i++)
#define UNROLLED _Pragma("GCC unroll 16")
#define ROW 1024

typedef Py_ssize_t size;
/* Buffers come from Python at any alignment. */
typedef uint8_t u8;
typedef uint16_t __attribute__((aligned(1), may_alias)) u16;
typedef uint32_t __attribute__((aligned(1), may_alias)) u32;
typedef uint64_t __attribute__((aligned(1), may_alias)) u64;
typedef int32_t __attribute__((aligned(1), may_alias)) i32;
typedef int64_t __attribute__((aligned(1), may_alias)) i64;
typedef float __attribute__((aligned(1), may_alias)) f32;
typedef double __attribute__((aligned(1), may_alias)) f64;

#define TILES_FROM(first, at, n, count) for (size at = (first), n; n = MIN(ROW, (count) - at), n > 0; at += ROW)
#define TILES(at, n, count) TILES_FROM(0, at, n, count)
#define TILE(name) uint32_t name[ROW] __attribute__((aligned(64)))

INLINE size plane_size(size length, int width) { return (length * width + 7) / 8; }
#define WIDEST_PLANE(packed, bits, at) ((uintptr_t)(packed) + ((at) << (31 - __builtin_clz(bits))) / 8)

/* ---- aes.c ---- */

extern int aes_width; /* of the registers that `use_aes` has picked, or 0 */

typedef struct { uint8_t bytes[15][16]; } schedule;

#define SHORT_BLOCKS (ROW / 4 * 3 / 4) /* of a tile's, which a short keystream uses */
typedef struct { schedule keys; uint8_t first_tile[SHORT_BLOCKS][16]; } short_key; /* with its head start */

/* A `Masks` of masks.py, with its keys expanded. */
typedef struct {
    Py_buffer keys, ready, short_keys;
    size added, short_added, start, count, short_count;
    schedule *schedules;
    short_key *shorts;
} masks;

int read_masks(PyObject *given, void *m);
int masks_fit(masks *m, size length); /* and expands the keys */
void release_masks(masks *m);         /* and wipes them */
void wipe(void *secret, size bytes);
/* Each covers a whole tile, but only the first `n` values count. `at` is a multiple of ROW. */
void make_keystream(const schedule *keys, size coordinate, size n, uint32_t *tile);
/* AES leaves the memory idle, so meanwhile it fetches a tile's worth from each of two addresses, which may be 0. */
void add_masks(const masks *m, size at, size n, uint32_t *tile, uintptr_t ahead, uintptr_t other);
void add_short_masks(const masks *m, size at, uint32_t *tile); /* `add_masks` includes these */
const u16 *make_dither(const masks *dither, size at, size n, uint32_t *tile); /* 16 bits for each value */
void encrypt_tile(const schedule *keys, size blocks, uint32_t *tile);

/* ---- dense.c and woven.c ---- */

/* Segments end at `ends`, and have a factor each. `next` never passes the segment that is asked for. */
typedef struct { const i64 *ends; const f32 *factors; size next; } segments;

INLINE size segment_stop(segments *s, size at, size limit) {
    while (s->ends[s->next] <= at) s->next++;
    return MIN(s->ends[s->next], limit);
}

/* Floats and their packed form, of which a loop reads one and writes the other. There may be no `weights`. */
typedef struct { f32 *floats; u8 *packed; size length; int bits; const masks *masks; const i32 *weights; i64 *sums; } fused;

/* Seals the first values with a `dither`, or opens them with none. Returns how many, which may be 0. */
size weave(const fused *f, segments *s, const masks *dither);

/* ---- Python ---- */

extern PyMethodDef aes_methods[], dense_methods[], sparse_methods[], place_methods[];
extern PyMethodDef factor_methods[], figure_methods[], checksum_methods[], noise_methods[];

#define FUNCTION(name) static PyObject *name(PyObject *Py_UNUSED(module), PyObject *args)
#define METHOD(name) {#name, name, METH_VARARGS, NULL}
#define PARSE(format, ...) if (!PyArg_ParseTuple(args, format, __VA_ARGS__)) return NULL
#define MASKS "O&" /* not a nested tuple, whose buffers CPython 3.10 and 3.11 leave no room to keep track of */
#define INTO(m) read_masks, &m

/* To give the GIL up and get it back would cost a short loop more than it takes. */
INLINE int is_long(const Py_buffer *b, size count) {
    size bytes = 0;
    EACH(k, count) bytes += b[k].len;
    return bytes > 1 << 16;
}

/* These release the buffers `b`, and the masks `m`. */
#define RUN(fits, loop, cleanup, result)                                              \
    int ok = (fits), buffers = sizeof b / sizeof *b;                                  \
    PyThreadState *paused = ok && is_long(b, buffers) ? PyEval_SaveThread() : NULL;   \
    if (ok) loop;                                                                     \
    if (paused) PyEval_RestoreThread(paused);                                         \
    cleanup;                                                                          \
    EACH(k, buffers) PyBuffer_Release(&b[k]);                                         \
    if (!ok) return PyErr_Format(PyExc_ValueError, "%s: sizes do not fit", __func__); \
    return result
#define NOTHING Py_BuildValue("")
#define RUN_IF(fits, loop) RUN(fits, loop, , NOTHING)
#define RUN_MASKED(length, fits, loop) RUN(masks_fit(&m, length) && (fits), loop, release_masks(&m), NOTHING)
