/* Sets of coordinates, as one bit each in 64-bit words. */
#include "kernel.h"

#define BATCH (ROW / 4) /* places, which is as many AES blocks as a tile has */
#define CHUNK 64        /* words, whose values stay in the L1 cache */
#define DENSE_FROM 12   /* one place in so many, from which a whole keystream is quicker than a block for each */

typedef uint32_t eight __attribute__((vector_size(32), aligned(1), may_alias));
/* For each byte: its bits, as 0 or all ones; where the set ones are; and how many of those come before each bit. */
static __attribute__((aligned(32))) eight flags[256], set_bits[256], ranks[256];

__attribute__((constructor)) static void list_bytes(void) {
    EACH(byte, 256) for (uint32_t bit = 0, n = 0; bit < 8; bit++) {
        ranks[byte][bit] = n;
        if (byte >> bit & 1) flags[byte][bit] = -1u, set_bits[byte][n++] = bit;
    }
}

#ifdef __clang__
#define SHUFFLED __builtin_shufflevector
#else
#define SHUFFLED __builtin_shuffle
#endif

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

VECTORIZED static void run_reorder(const u32 *set, const u32 *order, size length, u32 *out) {
    for (size at = 0; at < length; at += 32) {
        uint32_t word = 0;
        EACH(i, MIN(32, length - at)) {
            uint32_t from = MIN(order[at + i], (uint32_t)length - 1);
            word |= (set[from / 32] >> from % 32 & 1) << (uint32_t)i;
        }
        out[at / 32] = word;
    }
}

/* These two move eight values at a time, as long as `room` leaves space for that many of the picked ones. */
INLINE size compress(const u8 *set, const u32 *dense, size length, u32 *restrict out, size room) {
    size at = 0, n = 0;
    for (; at + 8 <= length && n + 8 <= room; n += __builtin_popcount(set[at / 8]), at += 8)
        *(eight *)(out + n) = SHUFFLED(*(const eight *)(dense + at), set_bits[set[at / 8]]);
    for (; at < length && n < room; at++) if (set[at / 8] >> at % 8 & 1) out[n++] = dense[at];
    return n;
}

VECTORIZED static void run_spread(const u8 *set, const u32 *values, size room, u32 *restrict out, size length) {
    size at = 0, n = 0;
    for (; at + 8 <= length && n + 8 <= room; n += __builtin_popcount(set[at / 8]), at += 8)
        *(eight *)(out + at) = SHUFFLED(*(const eight *)(values + n), ranks[set[at / 8]]) & flags[set[at / 8]];
    for (; at < length; at++) out[at] = set[at / 8] >> at % 8 & 1 ? values[n++] : 0;
}

VECTORIZED static void run_pick(const u8 *set, const u32 *dense, size length, u32 *out, size room) {
    compress(set, dense, length, out, room);
}

#define FETCH(vector, coordinate) __builtin_prefetch((void *)((uintptr_t)(vector) + 4 * (uintptr_t)(coordinate)))

/* A client's own places are few, so a batch of them is fetched at once. */
VECTORIZED static void run_take(const u64 *words, size count, const u32 *dense, size length, const u32 *order,
                                u32 *restrict out) {
    BATCHES(b, words, 0, count) {
        PLACES(b, i) FETCH(dense, b.where[i] = order[b.base + b.where[i]]);
        PLACES(b, i) out[b.done + i] = b.where[i] < length ? dense[b.where[i]] : 0;
    }
}

/* A sum has most places, so whichever lies some way ahead is fetched. */
VECTORIZED static void run_place(const u64 *words, size count, const u32 *values, const u32 *order, size length,
                                 u32 *restrict out) {
    BATCHES(b, words, 0, count) PLACES(b, i) {
        size at = b.base + b.where[i];
        FETCH(out, order[MIN(at + 96, 64 * (count - 1))]);
        if (order[at] < length) out[order[at]] = values[b.done + i];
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
INLINE void add_stream(const schedule *keys, size start, const u8 *plus, const u8 *minus, size count, uint32_t *tile,
                       uint32_t *restrict sums) {
    TILES(at, n, 64 * count) {
        make_keystream(keys, start + at, n, tile);
        UNROLLED for (size i = at / 8; i < (at + n) / 8; i++)
            ((eight *)sums)[i] += ((eight *)tile)[i - at / 8] * (flags[minus[i]] - flags[plus[i]]);
    }
}

VECTORIZED static void run_mask_at(const masks *m, const u64 *sets, const u64 *covered, size words, u32 *out, size room) {
    uint32_t sums[64 * CHUNK] __attribute__((aligned(64)));
    TILE(tile) = {0};
    for (size first = 0; first < words; first += CHUNK) {
        size count = MIN(CHUNK, words - first), start = m->start + 64 * first;
        memset(sums, 0, sizeof sums);
        EACH(k, m->count) {
            const u64 *added = sets + 2 * k * words + first, *taken = added + words;
            u64 plus[CHUNK], minus[CHUNK];
            EACH(w, count) plus[w] = added[w] & ~taken[w], minus[w] = taken[w] & ~added[w];
            if (DENSE_FROM * (count_of(plus, count) + count_of(minus, count)) >= 64 * count)
                add_stream(&m->schedules[k], start, (const u8 *)plus, (const u8 *)minus, count, tile, sums);
            else EACH(side, 2) add_blocks(&m->schedules[k], start, side ? minus : plus, count, side ? -1u : 1, tile, sums);
        }
        size n = compress((const u8 *)(covered + first), sums, 64 * count, out, room);
        out += n, room -= n;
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
                                    u8 *restrict out, size bytes) {
    uint64_t high[BATCH], rest = 0;
    BATCHES(b, unary, 0, count) {
        size n = MIN(b.n, lows - b.done);
        const uint64_t first = (uint64_t)b.done, base = (uint64_t)b.base;
        EACH(i, n) high[i] = first + i + ((base + b.where[i] - first - i) << low_bits);
        UNROLLED EACH(i, n) {
            uint64_t place = high[i] + (rest += low[first + i] & ((1u << low_bits) - 1));
            if (place / 8 >= (uint64_t)bytes) return;
            out[place / 8] |= (u8)(1 << place % 8);
        }
    }
}

/* ---- Python ---- */

#define WORDS(buffer) (buffer).buf, (buffer).len / 8
#define VALUES(buffer) (buffer).buf, (buffer).len / 4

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
    RUN_IF(places_fit(&b[0], &b[1]) && has_one_for_each(&b[0], &b[2]), run_pick(b[0].buf, VALUES(b[1]), VALUES(b[2])));
}

FUNCTION(spread) {
    Py_buffer b[3];
    PARSE("y*y*w*", &b[0], &b[1], &b[2]);
    RUN_IF(places_fit(&b[0], &b[2]) && has_one_for_each(&b[0], &b[1]),
           run_spread(b[0].buf, VALUES(b[1]), VALUES(b[2])));
}

FUNCTION(take) {
    Py_buffer b[4];
    PARSE("y*y*y*w*", &b[0], &b[1], &b[2], &b[3]);
    RUN_IF(places_fit(&b[0], &b[2]) && has_one_for_each(&b[0], &b[3]),
           run_take(WORDS(b[0]), VALUES(b[1]), b[2].buf, b[3].buf));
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
               run_mask_at(&m, b[0].buf, WORDS(b[1]), VALUES(b[2])));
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
           (memset(b[2].buf, 0, b[2].len), run_add_gaps(WORDS(b[0]), VALUES(b[1]), low_bits, b[2].buf, b[2].len)));
}

PyMethodDef place_methods[] = {
    METHOD(count_places), METHOD(reorder),    METHOD(pick),     METHOD(spread),       METHOD(place),
    METHOD(mask_at),      METHOD(split_gaps), METHOD(add_gaps), METHOD(take),         {NULL, NULL, 0, NULL}};
