/* Sets of coordinates, as one bit each in 64-bit words. */
#include "kernel.h"

#define BATCH (ROW / 4) /* places, which is as many AES blocks as a tile has */
#define CHUNK 64        /* words, whose values stay in the L1 cache */
#define DENSE_FROM 10   /* one place in so many, from which a whole keystream is quicker than a block for each */

typedef uint32_t eight __attribute__((vector_size(32), aligned(4), may_alias));
static eight set_bits[256]; /* of each byte */

__attribute__((constructor)) static void list_bytes(void) {
    EACH(byte, 256) for (int bit = 0, n = 0; bit < 8; bit++) if (byte >> bit & 1) set_bits[byte][n++] = (uint32_t)bit;
}

/* The places of some more words, counted from `base`. `done` came before them. */
typedef struct { uint32_t where[BATCH + 8]; size next, base, done, n; } batch;

/* It writes eight for every byte, since a loop of any length is mispredicted. */
INLINE int list_places(const u64 *words, size stop, batch *b) {
    size n = 0, first = b->next, next = first;
    for (stop = MIN(stop, first + CHUNK); next < stop && n <= BATCH - 64; next++) {
        if (!words[next]) continue;
        eight from = (eight){0} + (uint32_t)(64 * (next - first));
        UNROLLED EACH(j, 8) {
            u8 byte = ((const u8 *)(words + next))[j];
            *(eight *)(b->where + n) = set_bits[byte] + from;
            n += __builtin_popcount(byte), from += 8;
        }
    }
    b->done += b->n, b->n = n, b->base = 64 * first, b->next = next;
    return next > first;
}

#define BATCHES(b, words, from, stop) \
    for (batch b, *begun = (b.next = (from), b.done = b.n = 0, &b); list_places(words, stop, begun);)
#define PLACES(b, i) for (size i = 0, n = b.n; i < n; i++)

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

VECTORIZED static void run_pick(const u64 *words, size count, const u32 *dense, u32 *restrict out) {
    BATCHES(b, words, 0, count) PLACES(b, i) out[b.done + i] = dense[b.base + b.where[i]];
}

VECTORIZED static void run_spread(const u64 *words, size count, const u32 *values, u32 *restrict out, size length) {
    for (size first = 0; first < count; first += CHUNK) {
        memset(out + 64 * first, 0, 4 * MIN(64 * CHUNK, length - 64 * first));
        BATCHES(b, words, first, MIN(count, first + CHUNK)) PLACES(b, i) out[b.base + b.where[i]] = *values++;
    }
}

VECTORIZED static void run_place(const u64 *words, size count, const u32 *values, const u32 *order, size length,
                                 u32 *restrict out) {
    BATCHES(b, words, 0, count) {
        PLACES(b, i) __builtin_prefetch((void *)((uintptr_t)out + 4 * (uintptr_t)(b.where[i] = order[b.base + b.where[i]])), 1);
        PLACES(b, i) if (b.where[i] < length) out[b.where[i]] = values[b.done + i];
    }
}

/* One block of AES for each place. */
INLINE void add_blocks(const schedule *keys, size start, const u64 *set, size count, uint32_t sign, uint32_t *tile,
                       uint32_t *restrict sums) {
    BATCHES(b, set, 0, count) {
        PLACES(b, i) ((u64 *)tile)[2 * i] = (uint64_t)(start + b.base + b.where[i]) / 4, ((u64 *)tile)[2 * i + 1] = 0;
        encrypt_tile(keys, b.n, tile);
        PLACES(b, i) sums[b.base + b.where[i]] += sign * tile[4 * i + (b.where[i] & 3)];
    }
}

/* The whole keystream, of which the two sets keep their parts. */
INLINE void add_stream(const schedule *keys, size start, const u32 *plus, const u32 *minus, size count, uint32_t *tile,
                       uint32_t *restrict sums) {
    uint32_t bit[32];
    EACH(i, 32) bit[i] = 1u << i;
    TILES(at, n, 64 * count) {
        make_keystream(keys, start + at, n, tile);
        for (size from = 0; from < n; from += 32) {
            uint32_t added = plus[(at + from) / 32], taken = minus[(at + from) / 32];
            EACH(i, 32) {
                uint32_t mask = tile[from + i];
                sums[at + from + i] += (added & bit[i] ? mask : 0) - (taken & bit[i] ? mask : 0);
            }
        }
    }
}

VECTORIZED static void run_mask_at(const masks *m, const u64 *sets, const u64 *covered, size words, u32 *restrict out) {
    uint32_t sums[64 * CHUNK] __attribute__((aligned(64)));
    TILE(tile) = {0};
    for (size first = 0; first < words; first += CHUNK) {
        size count = MIN(CHUNK, words - first), start = m->start + 64 * first;
        memset(sums, 0, sizeof sums);
        EACH(k, m->count) {
            const u64 *plus = sets + 2 * k * words + first, *minus = plus + words;
            if (DENSE_FROM * (count_of(plus, count) + count_of(minus, count)) >= 64 * count)
                add_stream(&m->schedules[k], start, (const u32 *)plus, (const u32 *)minus, count, tile, sums);
            else EACH(side, 2) add_blocks(&m->schedules[k], start, side ? minus : plus, count, side ? -1u : 1, tile, sums);
        }
        BATCHES(b, covered + first, 0, count) PLACES(b, i) *out++ = sums[b.base + b.where[i]];
    }
}

VECTORIZED static void run_split_gaps(const u64 *words, size count, int low_bits, u32 *low, u64 *unary) {
    size after = 0, stop = 0;
    BATCHES(b, words, 0, count) PLACES(b, i) {
        size gap = b.base + b.where[i] - after;
        low[b.done + i] = (uint32_t)gap & ((1u << low_bits) - 1);
        after += gap + 1, stop += gap >> low_bits;
        unary[stop / 64] |= 1ull << stop % 64, stop++;
    }
}

/* It leaves out places that are beyond `out`, or that have no low bits. */
VECTORIZED static void run_add_gaps(const u64 *unary, size count, const u32 *low, size lows, int low_bits,
                                    u64 *restrict out, size words) {
    uint64_t places[BATCH], bits[BATCH], rest = 0, last = 0, word = 0;
    BATCHES(b, unary, 0, count) {
        size n = MIN(b.n, lows - b.done);
        UNROLLED EACH(i, n) places[i] = rest += low[b.done + i] & ((1u << low_bits) - 1);
        EACH(i, n) {
            uint64_t earlier = (uint64_t)(b.done + i);
            uint64_t place = places[i] + earlier + (((uint64_t)b.base + b.where[i] - earlier) << low_bits);
            places[i] = place / 64, bits[i] = 1ull << place % 64;
        }
        UNROLLED EACH(i, n) {
            if (places[i] >= (uint64_t)words) return;
            word = (word & -(uint64_t)(places[i] == last)) | bits[i]; /* which no load has to wait for */
            out[last = places[i]] = word;
        }
    }
}

/* ---- Python ---- */

#define WORDS(buffer) (buffer).buf, (buffer).len / 8

/* Whether these are places in a vector of 32-bit values. */
static int places_fit(const Py_buffer *words, const Py_buffer *dense) {
    size length = dense->len / 4;
    if (words->len != (length + 63) / 64 * 8 || dense->len % 4) return 0;
    return !(length % 64 && ((const u64 *)words->buf)[length / 64] >> length % 64);
}

static int has_one_for_each(const Py_buffer *words, const Py_buffer *values) {
    return values->len == 4 * count_of(WORDS(*words));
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
    RUN_IF(places_fit(&b[0], &b[1]) && b[1].len / 4 <= UINT32_MAX && b[2].len == b[0].len,
           (memset(b[2].buf, 0, b[2].len), run_reorder(b[0].buf, b[1].buf, b[1].len / 4, b[2].buf)));
}

FUNCTION(pick) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(places_fit(&b[0], &b[1]) && has_one_for_each(&b[0], &b[2]), run_pick(WORDS(b[0]), b[1].buf, b[2].buf));
}

FUNCTION(spread) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(places_fit(&b[0], &b[2]) && has_one_for_each(&b[0], &b[1]),
           run_spread(WORDS(b[0]), b[1].buf, b[2].buf, b[2].len / 4));
}

FUNCTION(place) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(places_fit(&b[0], &b[2]) && has_one_for_each(&b[0], &b[1]),
           run_place(WORDS(b[0]), b[1].buf, b[2].buf, b[3].len / 4, b[3].buf));
}

FUNCTION(mask_at) {
    Py_buffer b[3];
    masks m;
    PARSE(MASKS "y*y*w*", INTO(m), &b[0], &b[1], &b[2]);
    RUN_MASKED(0, b[1].len % 8 == 0 && b[0].len == 2 * m.count * b[1].len && has_one_for_each(&b[1], &b[2]),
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
