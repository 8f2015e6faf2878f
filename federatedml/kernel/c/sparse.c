/* What a sparse round does with each coordinate. */
#include "kernel.h"

/* Fisher and Yates, from the front. Each swap takes two words of the masks. */
static void run_shuffle(const masks *m, size length, i32 *out) {
    TILE(tile);
    uint32_t others[ROW / 2];
    TILES(word, n, 2 * length) {
        size at = word / 2;
        memset(tile, 0, sizeof tile);
        add_masks(m, word, n, tile, 0, 0);
        EACH(i, n / 2) {
            others[i] = (uint32_t)((double)(int64_t)(((u64 *)tile)[i] >> 11) * 0x1p-53 * (double)(at + i + 1));
            __builtin_prefetch(out + others[i]);
        }
        EACH(i, n / 2) out[at + i] = out[others[i]], out[others[i]] = (int32_t)(at + i);
    }
}

#define MAGNITUDE(value) ((value) & 0x7fffffff) /* which orders a float, as its bits do */

/* The bin in which the `wanted` largest end. It takes those above off `wanted`. */
static uint32_t last_bin(const uint32_t *bins, uint32_t top, size *wanted) {
    for (; bins[top] < *wanted; top--) *wanted -= bins[top];
    return top;
}

/* `bins` has 2**16 of them. The threshold is found from the high half of its bits, and then from the low. */
VECTORIZED static void run_keep_largest(u32 *restrict values, size length, size wanted, uint32_t *restrict bins,
                                        u32 *restrict held, u8 *restrict chosen) {
    EACH(i, length) bins[MAGNITUDE(values[i]) >> 15]++;
    uint32_t high = last_bin(bins, 0xffff, &wanted);
    memset(bins, 0, sizeof *bins << 15);
    EACH(i, length) if (__builtin_expect(MAGNITUDE(values[i]) >> 15 == high, 0)) bins[values[i] & 0x7fff]++;
    uint32_t threshold = high << 15 | last_bin(bins, 0x7fff, &wanted);
    size ties_until = length;
    if (bins[threshold & 0x7fff] > wanted)
        for (ties_until = 0; wanted; ties_until++) wanted -= MAGNITUDE(values[ties_until]) == threshold;
    for (size from = 0, to = ties_until; from < length; from = to, to = length, threshold++)
        for (size i = from; i < to; i++) {
            uint32_t value = values[i], kept = -(uint32_t)(MAGNITUDE(value) >= threshold);
            values[i] = value & kept, held[i] = value & ~kept, chosen[i] = kept & 1;
        }
}

static void run_find(const u8 *flags, const u32 *order, size length, size count, i64 *out) {
    for (size at = 0, found = 0; at < length && found < count; at++) {
        size where = order ? MIN((size)order[at], length - 1) : at;
        out[found] = at, found += flags[where] != 0;
    }
}

static void run_place(const i32 *values, const i64 *places, size count, const u32 *order, size length, i32 *out) {
    EACH(i, count) if (order[places[i]] < length) out[order[places[i]]] = values[i];
}

VECTORIZED static int all_below(const i64 *indices, size count, size limit) {
    int outside = 0;
    EACH(i, count) outside |= (uint64_t)indices[i] >= (uint64_t)limit;
    return !outside;
}

/* One block of AES for each position. */
static void run_mask_at(const masks *m, const i64 *positions, size count, u32 *out) {
    uint32_t blocks[ROW / 4][4];
    EACH(k, m->count) for (size at = 0; at < count; at += ROW / 4) {
        size n = MIN(ROW / 4, count - at);
        uint32_t sign = k < m->added ? 1 : -1u;
        EACH(i, n) {
            ((u64 *)blocks[i])[0] = (uint64_t)(m->start + positions[at + i]) / 4, ((u64 *)blocks[i])[1] = 0;
            __builtin_prefetch(out + positions[at + i]);
        }
        encrypt_blocks(&m->schedules[k], n, (u8 *)blocks);
        EACH(i, n) out[positions[at + i]] += sign * blocks[i][positions[at + i] & 3];
    }
}

/* It stops at `count`, and marks any that the bits do not reach with -1. */
static void run_add_gaps(const u8 *unary, size bytes, const i32 *low, int low_bits, size count, i64 *out) {
    uint64_t lows = 0;
    size found = 0;
    for (size at = 0; at < bytes; at += 8) {
        uint64_t word = 0;
        memcpy(&word, unary + at, MIN(8, bytes - at));
        for (; word && found < count; word &= word - 1, found++) {
            lows += (uint32_t)low[found] & ((1u << low_bits) - 1);
            out[found] = (int64_t)(((uint64_t)(8 * at + __builtin_ctzll(word) - found) << low_bits) + found + lows);
        }
        if (word) found = 0, at = bytes; /* there are too many */
    }
    while (found < count) out[found++] = -1;
}

FUNCTION(shuffle) {
    Py_buffer b[1];
    masks m;
    PARSE(MASKS "w*", INTO(m), &b[0]);
    RUN_MASKED(b[0].len / 4 * 2, b[0].len / 4 <= INT32_MAX, run_shuffle(&m, b[0].len / 4, b[0].buf));
}

FUNCTION(find) {
    Py_buffer b[3];
    PARSE("y*z*w*", &b[0], &b[1], &b[2]);
    RUN_IF(!b[1].buf || b[1].len == 4 * b[0].len, run_find(b[0].buf, b[1].buf, b[0].len, b[2].len / 8, b[2].buf));
}

FUNCTION(place) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(b[1].len == 2 * b[0].len && all_below(b[1].buf, b[1].len / 8, b[2].len / 4),
           run_place(b[0].buf, b[1].buf, b[0].len / 4, b[2].buf, b[3].len / 4, b[3].buf));
}

FUNCTION(keep_largest) {
    Py_buffer b[3];
    size wanted;
    PARSE("w*nw*w*", &b[0], &wanted, &b[1], &b[2]);
    size length = b[2].len;
    uint32_t *bins = PyMem_RawCalloc(1 << 16, sizeof *bins);
    RUN(bins && b[0].len == 4 * length && b[1].len == 4 * length && 0 < wanted && wanted <= length &&
            length <= UINT32_MAX,
        run_keep_largest(b[0].buf, length, wanted, bins, b[1].buf, b[2].buf), PyMem_RawFree(bins));
}

FUNCTION(mask_at) {
    Py_buffer b[2];
    masks m;
    PARSE(MASKS "y*w*", INTO(m), &b[0], &b[1]);
    RUN_MASKED(0, all_below(b[0].buf, b[0].len / 8, b[1].len / 4), run_mask_at(&m, b[0].buf, b[0].len / 8, b[1].buf));
}

FUNCTION(add_gaps) {
    Py_buffer b[3];
    int low_bits;
    PARSE("y*y*iw*", &b[0], &b[1], &low_bits, &b[2]);
    RUN_IF(0 <= low_bits && low_bits < 32 && b[2].len == 2 * b[1].len,
           run_add_gaps(b[0].buf, b[0].len, b[1].buf, low_bits, b[2].len / 8, b[2].buf));
}

PyMethodDef sparse_methods[] = {
    METHOD(shuffle), METHOD(find), METHOD(place),
    METHOD(keep_largest), METHOD(mask_at), METHOD(add_gaps), {NULL, NULL, 0, NULL}};
