/* How a sparse round picks its coordinates, and hides them. */
#include "kernel.h"

/* The highest 53 bits. AVX2 cannot convert so long an integer, so they are put into two doubles as they are. */
INLINE double fraction_of(uint64_t random) {
    union { uint64_t bits; double value; } high, last;
    high.bits = 1023ull << 52 | random >> 12, last.bits = (1023ull - 53) << 52 & -(random >> 11 & 1);
    return high.value - 1 + last.value;
}

/* Fisher and Yates, from the front. Each swap takes two words of the masks. */
VECTORIZED static void run_shuffle(const masks *m, size length, i32 *out) {
    enum { AHEAD = 64 };
    TILE(tile);
    int32_t others[ROW / 2 + AHEAD] = {0};
    TILES(word, n, 2 * length) {
        int32_t at = (int32_t)(word / 2), count = (int32_t)(n / 2);
        if (m->count == 1 && m->added && !m->ready.buf) make_keystream(m->schedules, m->start + word, n, tile);
        else memset(tile, 0, sizeof tile), add_masks(m, word, n, tile, 0, 0);
        for (int32_t i = 0; i < count; i++) others[i] = (int32_t)(fraction_of(((u64 *)tile)[i]) * (at + i + 1));
        EACH(i, AHEAD) __builtin_prefetch(out + others[i], 1);
        UNROLLED EACH(i, count) {
            __builtin_prefetch(out + others[i + AHEAD], 1);
            out[at + i] = out[others[i]], out[others[i]] = (int32_t)(at + i);
        }
    }
}

/* The bin in which the `wanted` largest end. It takes those above off `wanted`. */
static uint32_t last_bin(const uint32_t *bins, uint32_t top, size *wanted) {
    for (; bins[top] < *wanted; top--) *wanted -= bins[top];
    return top;
}

/* `bins` has 2**16 of them. The threshold is found from the high half of its bits, and then from the low. */
VECTORIZED static void run_keep_largest(u32 *restrict values, size length, size wanted, uint32_t *restrict bins,
                                        u32 *restrict held, u8 *restrict chosen) {
    UNROLLED EACH(i, length) bins[MAGNITUDE(values[i]) >> 15]++;
    uint32_t high = last_bin(bins, 0xffff, &wanted);
    memset(bins, 0, sizeof *bins << 15);
    for (size from = 0; from < length; from += 64) { /* few values are in that bin, so most runs of them have none */
        int has_any = from + 64 > length;
        if (!has_any) EACH(i, 64) has_any |= MAGNITUDE(values[from + i]) >> 15 == high;
        if (has_any) EACH(i, MIN(64, length - from))
            if (MAGNITUDE(values[from + i]) >> 15 == high) bins[values[from + i] & 0x7fff]++;
    }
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

FUNCTION(shuffle) {
    Py_buffer b[1];
    masks m;
    PARSE(MASKS "w*", INTO(m), &b[0]);
    RUN_MASKED(b[0].len / 4 * 2, b[0].len / 4 <= INT32_MAX, run_shuffle(&m, b[0].len / 4, b[0].buf));
}

FUNCTION(keep_largest) {
    Py_buffer b[3];
    size wanted;
    PARSE("w*nw*w*", &b[0], &wanted, &b[1], &b[2]);
    size length = b[2].len;
    uint32_t *bins = PyMem_RawCalloc(1 << 16, sizeof *bins);
    RUN(bins && b[0].len == 4 * length && b[1].len == 4 * length && 0 < wanted && wanted <= length &&
            length <= UINT32_MAX,
        run_keep_largest(b[0].buf, length, wanted, bins, b[1].buf, b[2].buf), PyMem_RawFree(bins), NOTHING);
}

PyMethodDef sparse_methods[] = {METHOD(shuffle), METHOD(keep_largest), {NULL, NULL, 0, NULL}};
