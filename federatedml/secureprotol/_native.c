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

/* ---- The loops ---- */

static const uint32_t ZEROS[ROW];
INLINE const u32 *or_zeros(const u32 *mask, size at) { return mask ? mask + at : ZEROS; }

/* Without its sign, a float orders like its bits, with NaN above infinity. */
VECTORIZED static void run_peaks(const u32 *values, const i64 *ends, size segments, u32 *out) {
    size start = 0;
    EACH(s, segments) {
        uint32_t peak = 0;
        for (size i = start; i < ends[s]; i++) {
            uint32_t magnitude = values[i] & 0x7fffffff;
            peak = magnitude > peak ? magnitude : peak;
        }
        out[s] = peak;
        start = ends[s];
    }
}

VECTORIZED static void run_quantize(const f32 *restrict values, const i64 *ends, const f32 *scales, size segments,
                                    const f32 *restrict dither, i32 *restrict out) {
    size at = 0;
    EACH(s, segments) while (at < ends[s]) {
        size phase = at % ROW, n = MIN(ROW - phase, ends[s] - at);
        float scale = scales[s];
        EACH(i, n) {
            float scaled = values[at + i] * scale + dither[phase + i];
            int32_t truncated = (int32_t)scaled;
            out[at + i] = truncated - ((float)truncated > scaled);
        }
        at += n;
    }
}

VECTORIZED static void run_dequantize(const i32 *restrict values, const i64 *ends, const f32 *steps, size segments,
                                      f32 *restrict out) {
    size start = 0;
    EACH(s, segments) {
        size end = ends[s];
        float step = steps[s];
        for (size i = start; i < end; i++) out[i] = (float)values[i] * step;
        start = end;
    }
}

VECTORIZED static void run_mask_and_pack(const u32 *values, const u32 *plus, const u32 *minus, size count,
                                         int bits, size length, size at, u8 *out) {
    uint32_t tile[ROW];
    for (size done = 0; done < count; done += ROW) {
        size n = MIN(ROW, count - done);
        const u32 *p = or_zeros(plus, done), *m = or_zeros(minus, done);
        EACH(i, n) tile[i] = values[done + i] + p[i] - m[i];
        pack_tile(tile, n, bits, length, at + done, out);
    }
}

VECTORIZED static void run_unpack_and_mask(const u8 *packed, const u32 *plus, const u32 *minus, size count,
                                           int bits, size length, size at, i32 *out) {
    uint32_t tile[ROW];
    for (size done = 0; done < count; done += ROW) {
        size n = MIN(ROW, count - done);
        const u32 *p = or_zeros(plus, done), *m = or_zeros(minus, done);
        EACH(i, n) tile[i] = p[i] - m[i];
        unpack_tile(packed, n, bits, length, at + done, tile);
        EACH(i, n) out[done + i] = (int32_t)(tile[i] << (32 - bits)) >> (32 - bits);
    }
}

VECTORIZED static void run_add_packed(const u8 *left, const u8 *right, int bits, size length, u8 *out) {
    uint32_t tile[ROW];
    for (size at = 0; at < length; at += ROW) {
        size n = MIN(ROW, length - at);
        memset(tile, 0, sizeof tile);
        unpack_tile(left, n, bits, length, at, tile);
        unpack_tile(right, n, bits, length, at, tile);
        pack_tile(tile, n, bits, length, at, out);
    }
}

VECTORIZED static void run_row_sums(const i32 *values, size count, const i32 *weights, i64 *out) {
    for (size at = 0; at < count; at += ROW) {
        uint64_t first = 0, second = 0;
        EACH(i, MIN(ROW, count - at)) {
            first += (uint64_t)((int64_t)values[at + i] * weights[i]);
            second += (uint64_t)((int64_t)values[at + i] * weights[ROW + i]);
        }
        *out++ = (int64_t)first;
        *out++ = (int64_t)second;
    }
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

/* `b` holds the values, the two masks and the packed vector. */
static int block_fits(const Py_buffer *b, int bits, size length, size at) {
    return packed_fits(&b[3], bits, length) && b[0].len % 4 == 0 && at >= 0 && at % 8 == 0 &&
           at <= length - b[0].len / 4 && (!b[1].buf || b[1].len == b[0].len) && (!b[2].buf || b[2].len == b[0].len);
}

#define RUN_IF(fits, loop)                                                       \
    int ok = (fits);                                                             \
    if (ok) { Py_BEGIN_ALLOW_THREADS loop; Py_END_ALLOW_THREADS }                \
    EACH(k, (size)(sizeof b / sizeof *b)) PyBuffer_Release(&b[k]);               \
    if (!ok) return PyErr_Format(PyExc_ValueError, "%s: sizes do not fit", __func__); \
    Py_RETURN_NONE

static PyObject *peaks(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[3];
    if (!PyArg_ParseTuple(args, "y*y*w*", &b[0], &b[1], &b[2])) return NULL;
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]), run_peaks(b[0].buf, b[1].buf, b[1].len / 8, b[2].buf));
}

static PyObject *quantize(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[5];
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*", &b[0], &b[1], &b[2], &b[3], &b[4])) return NULL;
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]) && b[3].len == 4 * ROW && b[4].len == b[0].len,
           run_quantize(b[0].buf, b[1].buf, b[2].buf, b[1].len / 8, b[3].buf, b[4].buf));
}

static PyObject *dequantize(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[4];
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &b[0], &b[1], &b[2], &b[3])) return NULL;
    RUN_IF(segments_fit(&b[1], &b[2], &b[0]) && b[3].len == b[0].len,
           run_dequantize(b[0].buf, b[1].buf, b[2].buf, b[1].len / 8, b[3].buf));
}

static PyObject *mask_and_pack(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[4];
    int bits;
    size length, at;
    if (!PyArg_ParseTuple(args, "y*z*z*innw*", &b[0], &b[1], &b[2], &bits, &length, &at, &b[3])) return NULL;
    RUN_IF(block_fits(b, bits, length, at),
           run_mask_and_pack(b[0].buf, b[1].buf, b[2].buf, b[0].len / 4, bits, length, at, b[3].buf));
}

static PyObject *unpack_and_mask(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[4];
    int bits;
    size length, at;
    if (!PyArg_ParseTuple(args, "y*z*z*innw*", &b[3], &b[1], &b[2], &bits, &length, &at, &b[0])) return NULL;
    RUN_IF(block_fits(b, bits, length, at),
           run_unpack_and_mask(b[3].buf, b[1].buf, b[2].buf, b[0].len / 4, bits, length, at, b[0].buf));
}

static PyObject *add_packed(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[3];
    int bits;
    size length;
    if (!PyArg_ParseTuple(args, "y*y*inw*", &b[0], &b[1], &bits, &length, &b[2])) return NULL;
    RUN_IF(packed_fits(&b[0], bits, length) && b[1].len == b[0].len && b[2].len == b[0].len,
           run_add_packed(b[0].buf, b[1].buf, bits, length, b[2].buf));
}

static PyObject *row_sums(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer b[3];
    if (!PyArg_ParseTuple(args, "y*y*w*", &b[0], &b[1], &b[2])) return NULL;
    RUN_IF(b[0].len % 4 == 0 && b[1].len == 8 * ROW && b[2].len == 16 * ((b[0].len / 4 + ROW - 1) / ROW),
           run_row_sums(b[0].buf, b[0].len / 4, b[1].buf, b[2].buf));
}

#define METHOD(name) {#name, name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {METHOD(peaks),           METHOD(quantize),   METHOD(dequantize), METHOD(mask_and_pack),
                                METHOD(unpack_and_mask), METHOD(add_packed), METHOD(row_sums),   {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }
