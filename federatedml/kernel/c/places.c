/* Sets of coordinates, as one bit each in 64-bit words. */
#include "kernel.h"

#define BATCH (ROW / 4) /* places, which is as many AES blocks as a tile has */
#define CHUNK 64        /* words, whose masks stay in the L1 cache */

/* Lists the set bits of some more words. It writes eight at a time, since a loop of any length is mispredicted. */
INLINE size list_places(const u64 *words, size *next, size stop, size *where) {
    size n = 0;
    for (; *next < stop && n <= BATCH - 64; ++*next) {
        uint64_t word = words[*next];
        size *out = where + n;
        n += __builtin_popcountll(word);
        do EACH(j, 8) *out++ = 64 * *next + __builtin_ctzll(word | 1ull << 63), word &= word - 1;
        while (word);
    }
    return n;
}

/* Each pass has `n` places in `where`, and `done` came before them. */
#define BATCHES(words, from, stop) \
    for (size where[BATCH], next = (from), done = 0, n; (n = list_places(words, &next, stop, where)); done += n)

VECTORIZED static size count_of(const u64 *words, size count) {
    size total = 0;
    EACH(w, count) total += __builtin_popcountll(words[w]);
    return total;
}

VECTORIZED static void run_reorder(const u32 *flags, const u32 *order, size length, u32 *out) {
    for (size at = 0; at < length; at += 32) {
        uint32_t word = 0;
        EACH(i, MIN(32, length - at)) {
            uint32_t from = MIN(order[at + i], (uint32_t)length - 1);
            word |= (flags[from / 32] >> from % 32 & 1) << (uint32_t)i;
        }
        out[at / 32] = word;
    }
}

VECTORIZED static void run_pick(const u64 *words, size count, const u32 *dense, u32 *out) {
    BATCHES(words, 0, count) EACH(i, n) out[done + i] = dense[where[i]];
}

VECTORIZED static void run_spread(const u64 *words, size count, const u32 *values, u32 *out, size length) {
    for (size first = 0; first < count; first += CHUNK) {
        memset(out + 64 * first, 0, 4 * MIN(64 * CHUNK, length - 64 * first));
        BATCHES(words, first, MIN(count, first + CHUNK)) EACH(i, n) out[where[i]] = *values++;
    }
}

VECTORIZED static void run_place(const u64 *words, size count, const u32 *values, const u32 *order, size length,
                                 u32 *out) {
    BATCHES(words, 0, count) {
        EACH(i, n) __builtin_prefetch((void *)((uintptr_t)out + 4 * (uintptr_t)(where[i] = order[where[i]])), 1);
        EACH(i, n) if (where[i] < length) out[where[i]] = values[done + i];
    }
}

/* One block of AES for each place of each key. */
VECTORIZED static void run_mask_at(const masks *m, const u64 *sets, const u64 *covered, size count, u32 *out) {
    uint32_t sums[64 * CHUNK];
    TILE(blocks) = {0};
    for (size first = 0; first < count; first += CHUNK) {
        size stop = MIN(count, first + CHUNK);
        memset(sums, 0, sizeof sums);
        EACH(k, m->count) BATCHES(sets + k * count, first, stop) {
            uint32_t sign = k < m->added ? 1 : -1u;
            EACH(i, n) ((u64 *)blocks)[2 * i] = (uint64_t)(m->start + where[i]) / 4, ((u64 *)blocks)[2 * i + 1] = 0;
            encrypt_tile(&m->schedules[k], n, blocks);
            EACH(i, n) sums[where[i] - 64 * first] += sign * blocks[4 * i + (where[i] & 3)];
        }
        BATCHES(covered, first, stop) EACH(i, n) *out++ = sums[where[i] - 64 * first];
    }
}

VECTORIZED static void run_split_gaps(const u64 *words, size count, int low_bits, u32 *low, u64 *unary) {
    size after = 0, stop = 0;
    BATCHES(words, 0, count) EACH(i, n) {
        size gap = where[i] - after;
        low[done + i] = (uint32_t)gap & ((1u << low_bits) - 1);
        after = where[i] + 1, stop += gap >> low_bits;
        unary[stop / 64] |= 1ull << stop % 64, stop++;
    }
}

/* It leaves out places that are beyond `out`, or that have no low bits. */
VECTORIZED static void run_add_gaps(const u64 *unary, size count, const u32 *low, size lows, int low_bits, u64 *out,
                                    size words) {
    uint64_t rest = 0, last = 0, word = 0;
    BATCHES(unary, 0, count) EACH(i, MIN(n, lows - done)) {
        rest += low[done + i] & ((1u << low_bits) - 1);
        uint64_t place = ((uint64_t)(where[i] - done - i) << low_bits) + rest++;
        if (place / 64 >= (uint64_t)words) return;
        word = (word & -(uint64_t)(place / 64 == last)) | 1ull << place % 64; /* which no load has to wait for */
        out[last = place / 64] = word;
    }
}

/* ---- Python ---- */

#define WORDS(buffer) (buffer).buf, (buffer).len / 8

/* Whether these are the places of a vector of 32-bit values, and `picked` has a value for each. */
static int places_fit(const Py_buffer *words, const Py_buffer *dense, const Py_buffer *picked) {
    size length = dense->len / 4;
    if (words->len != (length + 63) / 64 * 8 || dense->len % 4) return 0;
    if (length % 64 && ((const u64 *)words->buf)[length / 64] >> length % 64) return 0;
    return picked->len == 4 * count_of(WORDS(*words));
}

FUNCTION(count_places) {
    Py_buffer words;
    PARSE("y*", &words);
    size count = count_of(WORDS(words));
    PyBuffer_Release(&words);
    return PyLong_FromSsize_t(count);
}

FUNCTION(reorder) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    size length = b[1].len / 4;
    RUN_IF(length <= UINT32_MAX && b[0].len == (length + 63) / 64 * 8 && b[2].len == b[0].len,
           (memset(b[2].buf, 0, b[2].len), run_reorder(b[0].buf, b[1].buf, length, b[2].buf)));
}

FUNCTION(pick) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(places_fit(&b[0], &b[1], &b[2]), run_pick(WORDS(b[0]), b[1].buf, b[2].buf));
}

FUNCTION(spread) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(places_fit(&b[0], &b[2], &b[1]), run_spread(WORDS(b[0]), b[1].buf, b[2].buf, b[2].len / 4));
}

FUNCTION(place) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(places_fit(&b[0], &b[2], &b[1]), run_place(WORDS(b[0]), b[1].buf, b[2].buf, b[3].len / 4, b[3].buf));
}

FUNCTION(mask_at) {
    Py_buffer b[3];
    masks m;
    PARSE(MASKS "y*y*w*", INTO(m), &b[0], &b[1], &b[2]);
    RUN_MASKED(0, b[1].len % 8 == 0 && b[0].len == m.count * b[1].len && b[2].len == 4 * count_of(WORDS(b[1])),
               run_mask_at(&m, b[0].buf, WORDS(b[1]), b[2].buf));
}

FUNCTION(split_gaps) {
    Py_buffer b[3];
    int low_bits;
    PARSE("y*iw*w*", &b[0], &low_bits, &b[1], &b[2]);
    size count = count_of(WORDS(b[0]));
    RUN_IF(0 <= low_bits && low_bits < 32 && b[1].len == 4 * count &&
               b[2].len / 8 * 64 >= count + (8 * b[0].len >> low_bits),
           (memset(b[2].buf, 0, b[2].len), run_split_gaps(WORDS(b[0]), low_bits, b[1].buf, b[2].buf)));
}

FUNCTION(add_gaps) {
    Py_buffer b[3];
    int low_bits;
    PARSE("y*y*iw*", &b[0], &b[1], &low_bits, &b[2]);
    RUN_IF(0 <= low_bits && low_bits < 32,
           (memset(b[2].buf, 0, b[2].len), run_add_gaps(WORDS(b[0]), b[1].buf, b[1].len / 4, low_bits, WORDS(b[2]))));
}

PyMethodDef place_methods[] = {
    METHOD(count_places), METHOD(reorder),    METHOD(pick),     METHOD(spread),       METHOD(place),
    METHOD(mask_at),      METHOD(split_gaps), METHOD(add_gaps), {NULL, NULL, 0, NULL}};
