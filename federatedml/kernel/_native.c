/* The inner loops of _reference.py for float32 and 32-bit lanes, fused over tiles that stay in
 * the L1 cache. They give the same bytes. There is no cryptography here: masks come in as arrays.
 *
 * The loops are plain C for the compiler to vectorize, once for each instruction set; the loader
 * picks one for the processor. Build with -ffp-contract=off, so that rounding matches NumPy's. */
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
#define EACH(i, n) for (size i = 0; i < (n); i++)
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

INLINE size plane_size(size length, int width) { return (length * width + 7) / 8; }

/* ---- One tile of at most ROW values, to and from its place in the planes ---- */

INLINE void fold(const u8 *restrict in, size pairs, int width, u8 *restrict out) {
    EACH(i, pairs) out[i] = (u8)(((const u16 *)in)[i] | ((const u16 *)in)[i] >> (8 - width));
}

INLINE void unfold(const u8 *restrict in, size pairs, int width, u8 *restrict out) {
    EACH(i, pairs) ((u16 *)out)[i] = (in[i] | in[i] << (8 - width)) & (((1 << width) - 1) * 0x101);
}

INLINE void pack_tile(const u32 *restrict tile, size n, int bits, size length, size at, u8 *restrict plane) {
    u8 a[ROW + 8], b[ROW + 8];
    size eighths = (n + 7) / 8;
    int shift = 0;
    for (int width = 32; width; width /= 2) {
        if (!(bits & width)) continue;
        u8 *restrict out = plane + at * width / 8;
        if (width == 32) memcpy(out, tile, 4 * n);
        else if (width == 16) EACH(i, n) ((u16 *)out)[i] = (uint16_t)tile[i];
        else if (width == 8) EACH(i, n) out[i] = (u8)(tile[i] >> shift);
        else {
            EACH(i, n) a[i] = (tile[i] >> shift) & ((1 << width) - 1);
            memset(a + n, 0, 8);
            if (width == 4) fold(a, plane_size(n, 4), 4, out);
            else if (width == 2) fold(a, 4 * eighths, 2, b), fold(b, plane_size(n, 2), 4, out);
            else fold(a, 4 * eighths, 1, b), fold(b, 2 * eighths, 2, a), fold(a, eighths, 4, out);
        }
        shift += width;
        plane += plane_size(length, width);
    }
}

/* Adds the packed values to the tile. */
INLINE void unpack_tile(const u8 *restrict plane, size n, int bits, size length, size at, u32 *restrict tile) {
    u8 a[ROW], b[ROW];
    int shift = 0;
    for (int width = 32; width; width /= 2) {
        if (!(bits & width)) continue;
        const u8 *in = plane + at * width / 8;
        size held = plane_size(n, width);
        if (width == 32) EACH(i, n) tile[i] += ((const u32 *)in)[i];
        else if (width == 16) EACH(i, n) tile[i] += ((const u16 *)in)[i];
        else {
            if (width == 4) unfold(in, held, 4, a);
            else if (width == 2) unfold(in, held, 4, b), unfold(b, 2 * held, 2, a);
            else if (width == 1) unfold(in, held, 4, a), unfold(a, 2 * held, 2, b), unfold(b, 4 * held, 1, a);
            const u8 *part = width == 8 ? in : a;
            EACH(i, n) tile[i] += (uint32_t)part[i] << shift;
        }
        shift += width;
        plane += plane_size(length, width);
    }
}

/* ---- One tile, to and from floats and into its tag. `at` is a multiple of ROW. ---- */

/* Segments end at `ends`, and have a factor each. `next` never passes the segment that is asked for. */
typedef struct { const i64 *ends; const f32 *factors; size next; } segments;

INLINE size segment_stop(segments *s, size at, size limit) {
    while (s->ends[s->next] <= at) s->next++;
    return MIN(s->ends[s->next], limit);
}

/* A dither has ROW values, which repeat, or one for every value. */
typedef struct { const f32 *values; size length; } dithering;

INLINE void quantize_tile(const f32 *restrict values, segments *s, size at, size n, dithering d, i32 *restrict tile) {
    const f32 *restrict dither = d.values + (d.length == ROW ? 0 : at);
    for (size from = 0, to; from < n; from = to) {
        to = segment_stop(s, at + from, at + n) - at;
        float scale = s->factors[s->next];
        for (size i = from; i < to; i++) {
            float scaled = values[at + i] * scale + dither[i];
            int32_t truncated = (int32_t)scaled;
            tile[i] = truncated - ((float)truncated > scaled);
        }
    }
}

INLINE void dequantize_tile(const i32 *restrict tile, segments *s, size at, size n, f32 *restrict out) {
    for (size from = 0, to; from < n; from = to) {
        to = segment_stop(s, at + from, at + n) - at;
        float step = s->factors[s->next];
        for (size i = from; i < to; i++) out[at + i] = (float)tile[i] * step;
    }
}

INLINE void sum_tile(const i32 *tile, size at, size n, const i32 *weights, i64 *sums) {
    uint64_t first = 0, second = 0;
    EACH(i, n) {
        first += (uint64_t)((int64_t)tile[i] * weights[i]);
        second += (uint64_t)((int64_t)tile[i] * weights[ROW + i]);
    }
    sums[2 * (at / ROW)] = (int64_t)first;
    sums[2 * (at / ROW) + 1] = (int64_t)second;
}

/* ---- The loops ---- */

/* `count` values from value `at` of a vector of `length`. The masks cover just those, or are NULL. */
typedef struct { const u32 *plus, *minus; int bits; size length, at, count; } block;

static const uint32_t ZEROS[ROW];
#define MASKS(b, done) const u32 *p = b.plus ? b.plus + done : ZEROS, *m = b.minus ? b.minus + done : ZEROS
#define TILES(done, n, count) for (size done = 0, n; n = MIN(ROW, (count) - done), n > 0; done += ROW)
#define TILE(name) uint32_t name[ROW] __attribute__((aligned(64)))
#define SIGNED(value, bits) ((int32_t)((value) << (32 - (bits))) >> (32 - (bits)))

VECTORIZED static void run_count(uint64_t first, size blocks, i64 *out) {
    EACH(i, blocks) out[2 * i] = (int64_t)(first + (uint64_t)i), out[2 * i + 1] = 0;
}

/* Without its sign, a float orders like its bits, with NaN above infinity. */
VECTORIZED static void run_peaks(const u32 *values, const i64 *ends, size count, u32 *out) {
    size start = 0;
    EACH(s, count) {
        uint32_t peak = 0;
        for (size i = start; i < ends[s]; i++) {
            uint32_t magnitude = values[i] & 0x7fffffff;
            peak = magnitude > peak ? magnitude : peak;
        }
        out[s] = peak;
        start = ends[s];
    }
}

VECTORIZED static void run_quantize(const f32 *values, size count, segments s, dithering dither, i32 *out) {
    TILES(at, n, count) quantize_tile(values, &s, at, n, dither, out + at);
}

VECTORIZED static void run_dequantize(const i32 *values, size count, segments s, f32 *out) {
    TILES(at, n, count) dequantize_tile(values + at, &s, at, n, out);
}

VECTORIZED static void run_row_sums(const i32 *values, size count, const i32 *weights, i64 *out) {
    TILES(at, n, count) sum_tile(values + at, at, n, weights, out);
}

VECTORIZED static void run_mask_and_pack(const u32 *values, block b, u8 *out) {
    TILE(tile);
    TILES(done, n, b.count) {
        MASKS(b, done);
        EACH(i, n) tile[i] = values[done + i] + p[i] - m[i];
        pack_tile(tile, n, b.bits, b.length, b.at + done, out);
    }
}

VECTORIZED static void run_unpack_and_mask(const u8 *packed, block b, i32 *out) {
    TILE(tile);
    TILES(done, n, b.count) {
        MASKS(b, done);
        EACH(i, n) tile[i] = p[i] - m[i];
        unpack_tile(packed, n, b.bits, b.length, b.at + done, tile);
        EACH(i, n) out[done + i] = SIGNED(tile[i], b.bits);
    }
}

VECTORIZED static void run_add_packed(const u8 *left, const u8 *right, int bits, size length, u8 *out) {
    TILE(tile);
    TILES(at, n, length) {
        memset(tile, 0, sizeof tile);
        unpack_tile(left, n, bits, length, at, tile);
        unpack_tile(right, n, bits, length, at, tile);
        pack_tile(tile, n, bits, length, at, out);
    }
}

/* Floats to wire bytes in one pass: round, tag, mask, pack. */
VECTORIZED static void run_seal(const f32 *values, segments s, dithering dither, const i32 *weights, i64 *sums,
                                block b, u8 *out) {
    TILE(tile);
    TILES(done, n, b.count) {
        MASKS(b, done);
        quantize_tile(values, &s, b.at + done, n, dither, (i32 *)tile);
        if (weights) sum_tile((i32 *)tile, b.at + done, n, weights, sums);
        EACH(i, n) tile[i] += p[i] - m[i];
        pack_tile(tile, n, b.bits, b.length, b.at + done, out);
    }
}

/* And back: unpack, unmask, tag, scale. */
VECTORIZED static void run_open(const u8 *packed, segments s, const i32 *weights, i64 *sums, block b, f32 *out) {
    TILE(tile);
    TILES(done, n, b.count) {
        MASKS(b, done);
        EACH(i, n) tile[i] = p[i] - m[i];
        unpack_tile(packed, n, b.bits, b.length, b.at + done, tile);
        EACH(i, n) tile[i] = (uint32_t)SIGNED(tile[i], b.bits);
        if (weights) sum_tile((i32 *)tile, b.at + done, n, weights, sums);
        dequantize_tile((i32 *)tile, &s, b.at + done, n, out);
    }
}

/* Sorts distinct keys that share their top `used` bits. Random keys fall evenly into buckets by
 * their next bits, which leaves little for insertion to do. */
static void sort_keys(u64 *keys, u64 *spare, size n, int used) {
    if (n > 32) {
        int bits = MIN(MIN(11, 64 - used), 63 - __builtin_clzll((uint64_t)n));
        size next[(1 << 11) + 1], buckets = (size)1 << bits;
        memset(next, 0, (buckets + 1) * sizeof *next);
        EACH(i, n) next[(keys[i] << used >> (64 - bits)) + 1]++;
        EACH(k, buckets) next[k + 1] += next[k];
        EACH(i, n) spare[next[keys[i] << used >> (64 - bits)]++] = keys[i];
        EACH(k, buckets) {
            size start = k ? next[k - 1] : 0;
            if (next[k] - start > 32) sort_keys(spare + start, keys + start, next[k] - start, used + bits);
        }
        memcpy(keys, spare, 8 * n);
    }
    for (size i = 1, j; i < n; i++) {
        uint64_t key = keys[i];
        for (j = i; j > 0 && keys[j - 1] > key; j--) keys[j] = keys[j - 1];
        keys[j] = key;
    }
}

static void run_rank(u64 *keys, u64 *spare, size n) {
    uint64_t low = UINT64_MAX >> __builtin_clzll((uint64_t)n);
    EACH(i, n) keys[i] = (keys[i] & ~low) | (uint64_t)i;
    sort_keys(keys, spare, n, 0);
    EACH(i, n) keys[i] &= low;
}

/* ---- Python: every size is checked here, before a loop runs without the GIL ---- */

static int segments_fit(const Py_buffer *ends, const Py_buffer *per_segment, const Py_buffer *values) {
    int64_t last = 0;
    if (ends->len % 8 || ends->len != 2 * per_segment->len || values->len % 4) return 0;
    EACH(s, ends->len / 8) {
        if (((const i64 *)ends->buf)[s] < last) return 0;
        last = ((const i64 *)ends->buf)[s];
    }
    return last == values->len / 4;
}

static int packed_fits(const Py_buffer *packed, int bits, size length) {
    size total = 0;
    if (bits < 1 || bits > 32 || length < 0 || length > PY_SSIZE_T_MAX / 64) return 0;
    for (int width = 32; width; width /= 2) total += bits & width ? plane_size(length, width) : 0;
    return packed->len == total;
}

static int block_fits(block part, const Py_buffer *plus, const Py_buffer *minus, const Py_buffer *packed) {
    return packed_fits(packed, part.bits, part.length) && part.at >= 0 && part.at % 8 == 0 &&
           part.at <= part.length - part.count && (!plus->buf || plus->len == 4 * part.count) &&
           (!minus->buf || minus->len == 4 * part.count);
}

static int dither_fits(const Py_buffer *dither, const Py_buffer *values) {
    return dither->len == 4 * ROW || dither->len >= values->len;
}

static int sums_fit(const Py_buffer *weights, const Py_buffer *sums, size length) {
    return weights->len == 8 * ROW && sums->len == 16 * ((length + ROW - 1) / ROW);
}

/* The arguments that the fused loops share: floats, ends, factors, weights, sums, two masks and packed values. */
static int fused_fits(const Py_buffer *b, block part) {
    return segments_fit(&b[1], &b[2], &b[0]) && (!b[3].buf || sums_fit(&b[3], &b[4], part.length)) &&
           block_fits(part, &b[5], &b[6], &b[7]) && part.at % ROW == 0;
}

#define PARSE(format, ...) if (!PyArg_ParseTuple(args, format, __VA_ARGS__)) return NULL
#define SEGMENTS ((segments){b[1].buf, b[2].buf, 0})
#define DITHER(buffer) ((dithering){(buffer).buf, (buffer).len / 4})
#define FUNCTION(name) static PyObject *name(PyObject *Py_UNUSED(module), PyObject *args)
#define RUN_IF(fits, loop)                                                            \
    int ok = (fits);                                                                  \
    if (ok) { Py_BEGIN_ALLOW_THREADS loop; Py_END_ALLOW_THREADS }                     \
    EACH(k, (size)(sizeof b / sizeof *b)) PyBuffer_Release(&b[k]);                    \
    if (!ok) return PyErr_Format(PyExc_ValueError, "%s: sizes do not fit", __func__); \
    Py_RETURN_NONE

FUNCTION(count_blocks) {
    Py_buffer b[1];
    unsigned long long first;
    PARSE("Kw*", &first, &b[0]);
    RUN_IF(b[0].len % 16 == 0, run_count(first, b[0].len / 16, b[0].buf));
}

FUNCTION(rank) {
    Py_buffer b[2];
    PARSE("w*w*", &b[0], &b[1]);
    RUN_IF(b[1].len > 0 && b[1].len % 8 == 0 && b[0].len == b[1].len && b[0].buf != b[1].buf,
           run_rank(b[1].buf, b[0].buf, b[1].len / 8));
}

FUNCTION(peaks) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]), run_peaks(b[0].buf, b[1].buf, b[1].len / 8, b[2].buf));
}

FUNCTION(quantize) {
    Py_buffer b[5];
    PARSE("y*y*y*y*w*", &b[0], &b[1], &b[2], &b[3], &b[4]);
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]) && dither_fits(&b[3], &b[0]) && b[4].len == b[0].len,
           run_quantize(b[0].buf, b[0].len / 4, SEGMENTS, DITHER(b[3]), b[4].buf));
}

FUNCTION(dequantize) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]) && b[3].len == b[0].len,
           run_dequantize(b[0].buf, b[0].len / 4, SEGMENTS, b[3].buf));
}

FUNCTION(row_sums) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(b[0].len % 4 == 0 && sums_fit(&b[1], &b[2], b[0].len / 4),
           run_row_sums(b[0].buf, b[0].len / 4, b[1].buf, b[2].buf));
}

FUNCTION(mask_and_pack) {
    Py_buffer b[4];
    block part;
    PARSE("y*z*z*innw*", &b[0], &b[1], &b[2], &part.bits, &part.length, &part.at, &b[3]);
    part.plus = b[1].buf, part.minus = b[2].buf, part.count = b[0].len / 4;
    RUN_IF(block_fits(part, &b[1], &b[2], &b[3]), run_mask_and_pack(b[0].buf, part, b[3].buf));
}

FUNCTION(unpack_and_mask) {
    Py_buffer b[4];
    block part;
    PARSE("y*z*z*innw*", &b[3], &b[1], &b[2], &part.bits, &part.length, &part.at, &b[0]);
    part.plus = b[1].buf, part.minus = b[2].buf, part.count = b[0].len / 4;
    RUN_IF(block_fits(part, &b[1], &b[2], &b[3]), run_unpack_and_mask(b[3].buf, part, b[0].buf));
}

FUNCTION(add_packed) {
    Py_buffer b[3];
    int bits;
    size length;
    PARSE("y*y*inw*", &b[0], &b[1], &bits, &length, &b[2]);
    RUN_IF(packed_fits(&b[0], bits, length) && b[1].len == b[0].len && b[2].len == b[0].len,
           run_add_packed(b[0].buf, b[1].buf, bits, length, b[2].buf));
}

FUNCTION(seal_floats) {
    Py_buffer b[9];
    block part;
    PARSE("y*y*y*y*z*w*y*z*inw*", &b[0], &b[1], &b[2], &b[8], &b[3], &b[4], &b[5], &b[6], &part.bits, &part.at, &b[7]);
    part.plus = b[5].buf, part.minus = b[6].buf, part.count = b[5].len / 4, part.length = b[0].len / 4;
    RUN_IF(fused_fits(b, part) && dither_fits(&b[8], &b[0]),
           run_seal(b[0].buf, SEGMENTS, DITHER(b[8]), b[3].buf, b[4].buf, part, b[7].buf));
}

FUNCTION(open_floats) {
    Py_buffer b[8];
    block part;
    PARSE("y*y*y*z*w*z*y*inw*", &b[7], &b[1], &b[2], &b[3], &b[4], &b[5], &b[6], &part.bits, &part.at, &b[0]);
    part.plus = b[5].buf, part.minus = b[6].buf, part.count = b[6].len / 4, part.length = b[0].len / 4;
    RUN_IF(fused_fits(b, part), run_open(b[7].buf, SEGMENTS, b[3].buf, b[4].buf, part, b[0].buf));
}

#define METHOD(name) {#name, name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(count_blocks),  METHOD(peaks),      METHOD(quantize),    METHOD(dequantize),  METHOD(row_sums),
    METHOD(mask_and_pack), METHOD(add_packed), METHOD(seal_floats), METHOD(open_floats), METHOD(unpack_and_mask),
    METHOD(rank),          {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }
