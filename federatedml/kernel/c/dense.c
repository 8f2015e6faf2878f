/* Whole vectors to the wire and back, fused over tiles that stay in the L1 cache. */
#include "planes.h"

#define SIGNED(value, bits) ((int32_t)((value) << (32 - (bits))) >> (32 - (bits)))

/* ---- One tile, to and from floats and into its tag. `at` is a multiple of ROW. ---- */

INLINE void quantize_tile(const f32 *restrict values, segments *s, size at, size n, const u16 *restrict dither,
                          i32 *restrict tile) {
    for (size from = 0, to; from < n; from = to) {
        to = segment_stop(s, at + from, at + n) - at;
        float scale = s->factors[s->next];
        for (size i = from; i < to; i++) {
            tile[i] = (int32_t)__builtin_floorf(values[at + i] * scale + ((float)dither[i] + 0.5f) * 0x1p-16f);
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
    if (BY_HAND(n, sum_avx2(tile, weights, sums + 2 * (at / ROW)))) return;
    EACH(i, n) {
        first += (uint64_t)((int64_t)tile[i] * weights[i]);
        second += (uint64_t)((int64_t)tile[i] * weights[ROW + i]);
    }
    sums[2 * (at / ROW)] = (int64_t)first;
    sums[2 * (at / ROW) + 1] = (int64_t)second;
}

/* ---- The loops ---- */

/* What a loop will soon need: this tile of a vector, the next one, and this tile of the widest plane. */
#define HERE(vector) (uintptr_t)(vector + at)
#define AFTER(vector) (uintptr_t)(vector + at + n)
#define PLANE(packed) WIDEST_PLANE(packed, bits, at)

/* It reads four distant segments abreast, since memory serves several streams faster than one. */
VECTORIZED static double run_largest(const u32 *values, const i64 *ends, size count, f64 *out) {
    union { uint32_t bits; float value; } largest = {0}, found;
    size quarter = (count + 3) / 4;
    EACH(first, quarter) {
        size segment[4], from[4], together = PY_SSIZE_T_MAX;
        uint32_t most[4] = {0};
        EACH(k, 4) {
            segment[k] = MIN(first + k * quarter, count - 1), from[k] = segment[k] ? ends[segment[k] - 1] : 0;
            together = MIN(together, ends[segment[k]] - from[k]);
        }
        EACH(i, together) UNROLLED EACH(k, 4) most[k] = MAX(most[k], MAGNITUDE(values[from[k] + i]));
        UNROLLED EACH(k, 4) {
            found.bits = most[k];
            for (size i = from[k] + together; i < ends[segment[k]]; i++) found.bits = MAX(found.bits, MAGNITUDE(values[i]));
            out[segment[k]] = found.value, largest.bits = MAX(largest.bits, found.bits);
        }
    }
    return largest.value;
}

static void run_grid(const f64 *ranges, size count, double levels, double weight, f64 *steps, f32 *out) {
    EACH(s, count) steps[s] = ranges[s] / levels, out[s] = ranges[s] > 0 ? (float)(weight / steps[s]) : 0;
}

VECTORIZED static void run_quantize(const f32 *values, size count, segments s, const masks *dither, i32 *out) {
    TILE(words);
    TILES(at, n, count) quantize_tile(values, &s, at, n, make_dither(dither, at, n, words), out + at);
}

VECTORIZED static void run_dequantize(const i32 *values, size count, segments s, f32 *out) {
    TILES(at, n, count) dequantize_tile(values + at, &s, at, n, out);
}

VECTORIZED static void run_row_sums(const i32 *values, size count, const i32 *weights, i64 *out) {
    TILES(at, n, count) sum_tile(values + at, at, n, weights, out);
}

VECTORIZED static void run_mask_and_pack(const u32 *values, size length, const masks *m, int bits, u8 *out) {
    TILE(tile) = {0};
    TILES(at, n, length) {
        memcpy(tile, values + at, 4 * n);
        add_masks(m, at, n, tile, AFTER(values), PLANE(out));
        pack_tile(tile, n, bits, length, at, out);
    }
}

VECTORIZED static void run_unpack_and_mask(const u8 *packed, size length, const masks *m, int bits, i32 *out) {
    TILE(tile);
    TILES(at, n, length) {
        memset(tile, 0, sizeof tile);
        add_masks(m, at, n, tile, HERE(out), PLANE(packed));
        unpack_tile(packed, n, bits, length, at, tile);
        EACH(i, n) out[at + i] = SIGNED(tile[i], bits);
    }
}

VECTORIZED static void run_unpack_wide(const u8 *packed, size length, const masks *m, int bits, i64 *out) {
    TILE(tile);
    TILES(at, n, length) {
        memset(tile, 0, sizeof tile);
        add_masks(m, at, n, tile, HERE(out), HERE(out + ROW / 2));
        unpack_tile(packed, n, bits, length, at, tile);
        EACH(i, n) out[at + i] = tile[i] & UINT32_MAX >> (32 - bits);
    }
}

VECTORIZED static void run_add_packed(const u8 *left, const u8 *right, const masks *m, int bits, size length, u8 *out) {
    TILE(tile);
    TILES(at, n, length) {
        memset(tile, 0, sizeof tile);
        add_masks(m, at, n, tile, PLANE(left), PLANE(out));
        unpack_tile(left, n, bits, length, at, tile);
        if (right) unpack_tile(right, n, bits, length, at, tile);
        pack_tile(tile, n, bits, length, at, out);
    }
}

/* Floats to wire bytes in one pass: round, tag, mask, pack. */
VECTORIZED static void run_seal(fused f, segments s, const masks *dither) {
    TILE(tile) = {0};
    TILE(words);
    int bits = f.bits;
    TILES_FROM(weave(&f, &s, dither), at, n, f.length) {
        quantize_tile(f.floats, &s, at, n, make_dither(dither, at, n, words), (i32 *)tile);
        if (f.weights) sum_tile((i32 *)tile, at, n, f.weights, f.sums);
        add_masks(f.masks, at, n, tile, AFTER(f.floats), PLANE(f.packed));
        pack_tile(tile, n, bits, f.length, at, f.packed);
    }
}

/* And back: unmask, unpack, tag, scale. */
VECTORIZED static void run_open(fused f, segments s) {
    TILE(tile);
    int bits = f.bits;
    TILES_FROM(weave(&f, &s, NULL), at, n, f.length) {
        memset(tile, 0, sizeof tile);
        add_masks(f.masks, at, n, tile, HERE(f.floats), PLANE(f.packed));
        unpack_tile(f.packed, n, bits, f.length, at, tile);
        EACH(i, n) tile[i] = (uint32_t)SIGNED(tile[i], bits);
        if (f.weights) sum_tile((i32 *)tile, at, n, f.weights, f.sums);
        dequantize_tile((i32 *)tile, &s, at, n, f.floats);
    }
}

VECTORIZED static void run_narrow(const u64 *values, size length, u64 *seen, u32 *out) {
    uint64_t all = 0;
    EACH(i, length) all |= values[i], out[i] = (uint32_t)values[i];
    *seen = all;
}

/* ---- Python ---- */

static int segments_fit(const Py_buffer *ends, size count, const Py_buffer *values) {
    int64_t last = 0;
    if (ends->len != 8 * count || values->len % 4) return 0;
    EACH(s, ends->len / 8) {
        if (((const i64 *)ends->buf)[s] < last) return 0;
        last = ((const i64 *)ends->buf)[s];
    }
    return last == values->len / 4;
}

static int sums_fit(const Py_buffer *weights, const Py_buffer *sums, size length) {
    return weights->len == 8 * ROW && sums->len == 16 * ((length + ROW - 1) / ROW);
}

/* The arguments that the fused loops share: floats, ends, factors, weights, sums and packed values. */
static int fused_fits(const Py_buffer *b, int bits) {
    return segments_fit(&b[1], b[2].len / 4, &b[0]) && (!b[3].buf || sums_fit(&b[3], &b[4], b[0].len / 4)) &&
           packed_fits(&b[5], bits, b[0].len / 4);
}

/* It is one keystream, or is ready made. */
static int dither_fits(masks *dither, size length) {
    return masks_fit(dither, (length + 1) / 2) && dither->count == !dither->ready.buf;
}

#define SEGMENTS ((segments){b[1].buf, b[2].buf, 0})
#define FUSED ((fused){b[0].buf, b[5].buf, b[0].len / 4, bits, &m, b[3].buf, b[4].buf})

FUNCTION(largest_magnitudes) {
    Py_buffer b[3];
    double largest = 0;
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN(segments_fit(&b[1], b[2].len / 8, &b[0]), largest = run_largest(b[0].buf, b[1].buf, b[1].len / 8, b[2].buf), ,
        PyFloat_FromDouble(largest));
}

FUNCTION(grid) {
    Py_buffer b[3];
    double levels, weight;
    PARSE("y*ddw*w*", &b[0], &levels, &weight, &b[1], &b[2]);
    RUN_IF(b[1].len == b[0].len && 2 * b[2].len == b[0].len,
           run_grid(b[0].buf, b[0].len / 8, levels, weight, b[1].buf, b[2].buf));
}

FUNCTION(quantize) {
    Py_buffer b[4];
    masks dither;
    PARSE("y*y*y*" MASKS "w*", &b[0], &b[1], &b[2], INTO(dither), &b[3]);
    RUN(dither_fits(&dither, b[0].len / 4) && segments_fit(&b[1], b[2].len / 4, &b[0]) && b[3].len == b[0].len,
        run_quantize(b[0].buf, b[0].len / 4, SEGMENTS, &dither, b[3].buf), release_masks(&dither), NOTHING);
}

FUNCTION(dequantize) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(segments_fit(&b[1], b[2].len / 4, &b[0]) && b[3].len == b[0].len,
           run_dequantize(b[0].buf, b[0].len / 4, SEGMENTS, b[3].buf));
}

FUNCTION(row_sums) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(b[0].len % 4 == 0 && sums_fit(&b[1], &b[2], b[0].len / 4),
           run_row_sums(b[0].buf, b[0].len / 4, b[1].buf, b[2].buf));
}

FUNCTION(mask_and_pack) {
    Py_buffer b[2];
    masks m;
    int bits;
    PARSE("y*" MASKS "iw*", &b[0], INTO(m), &bits, &b[1]);
    size length = b[0].len / 4;
    RUN_MASKED(length, packed_fits(&b[1], bits, length), run_mask_and_pack(b[0].buf, length, &m, bits, b[1].buf));
}

FUNCTION(unpack_and_mask) {
    Py_buffer b[2];
    masks m;
    int bits;
    PARSE("y*" MASKS "iw*", &b[0], INTO(m), &bits, &b[1]);
    size length = b[1].len / 4;
    RUN_MASKED(length, packed_fits(&b[0], bits, length), run_unpack_and_mask(b[0].buf, length, &m, bits, b[1].buf));
}

FUNCTION(unpack_wide) {
    Py_buffer b[2];
    masks m;
    int bits;
    PARSE("y*" MASKS "iw*", &b[0], INTO(m), &bits, &b[1]);
    size length = b[1].len / 8;
    RUN_MASKED(length, packed_fits(&b[0], bits, length), run_unpack_wide(b[0].buf, length, &m, bits, b[1].buf));
}

FUNCTION(add_packed) {
    Py_buffer b[3];
    masks m;
    int bits;
    size length;
    PARSE("y*z*" MASKS "inw*", &b[0], &b[1], INTO(m), &bits, &length, &b[2]);
    int fits = packed_fits(&b[0], bits, length) && (!b[1].buf || b[1].len == b[0].len) && b[2].len == b[0].len;
    RUN_MASKED(fits ? length : 0, fits, run_add_packed(b[0].buf, b[1].buf, &m, bits, length, b[2].buf));
}

FUNCTION(seal_floats) {
    Py_buffer b[6];
    masks m, dither;
    int bits;
    PARSE("y*y*y*" MASKS "z*w*" MASKS "iw*", &b[0], &b[1], &b[2], INTO(dither), &b[3], &b[4], INTO(m), &bits, &b[5]);
    int has_dither = dither_fits(&dither, b[0].len / 4);
    RUN(masks_fit(&m, b[0].len / 4) && has_dither && fused_fits(b, bits), run_seal(FUSED, SEGMENTS, &dither),
        (release_masks(&m), release_masks(&dither)), NOTHING);
}

FUNCTION(open_floats) {
    Py_buffer b[6];
    masks m;
    int bits;
    PARSE("y*y*y*z*w*" MASKS "iw*", &b[5], &b[1], &b[2], &b[3], &b[4], INTO(m), &bits, &b[0]);
    RUN_MASKED(b[0].len / 4, fused_fits(b, bits), run_open(FUSED, SEGMENTS));
}

FUNCTION(narrow) {
    Py_buffer b[3];
    PARSE("y*w*w*", &b[0], &b[1], &b[2]);
    RUN_IF(b[1].len == 8 && b[0].len == 2 * b[2].len, run_narrow(b[0].buf, b[0].len / 8, b[1].buf, b[2].buf));
}

PyMethodDef dense_methods[] = {
    METHOD(grid),            METHOD(quantize),   METHOD(dequantize),  METHOD(row_sums),    METHOD(mask_and_pack),
    METHOD(unpack_and_mask), METHOD(add_packed), METHOD(seal_floats), METHOD(open_floats), METHOD(narrow),
    METHOD(unpack_wide),     METHOD(largest_magnitudes), {NULL, NULL, 0, NULL}};
