/* The usual dense round: two full masks, and whole tiles. AES keeps only half of a core's vector units busy, so the
 * arithmetic on one tile is woven between the rounds that make the next tile's masks. Those have the head
 * start that aes.h explains. */
#include "aes.h"
#include "avx2.h"

#ifdef HAS_AVX2
#define STEP 64   /* values, which are worked on eight at a time */
#define ROUNDS 11 /* between the head start and the last */

typedef struct { __m128i first_tile[2][ROW / 4], change[2]; } head_start; /* for each key, after two rounds */

typedef struct {
    f32 *floats;
    const float *factors;
    const u16 *dither;
    size wrap; /* is 0 if each step has the same factors */
    const i32 *weights;
    uint32_t *tile, *sealed; /* `tile` has this tile's masks, and gets the next one's */
    uintptr_t next_packed;
    __m256i totals[2];
} job;

AVX2 INLINE __m256 factors_of(const job *j, size first, size i) {
    return _mm256_load_ps(j->factors + (first & j->wrap) + (i - first));
}

/* Round, tag and mask the eight values from `i` on. */
AVX2 INLINE void seal_eight(job *j, int Py_UNUSED(bits), size first, size i) {
    __m256 scaled = _mm256_loadu_ps((float *)j->floats + i) * factors_of(j, first, i);
    __m256 dither = _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)(j->dither + i))));
    __m256i value = _mm256_cvttps_epi32(_mm256_floor_ps(scaled + (dither + 0.5f) * 0x1p-16f));
    if (j->weights) add_products(value, j->weights + i, j->totals);
    STORE(j->sealed + i, _mm256_add_epi32(value, LOAD(j->tile + i)));
}

/* Tag and scale them, once they have been unpacked onto their masks. */
AVX2 INLINE void open_eight(job *j, int bits, size first, size i) {
    __m256i spare = _mm256_set1_epi32(32 - bits);
    __m256i value = _mm256_srav_epi32(_mm256_sllv_epi32(LOAD(j->tile + i), spare), spare);
    if (j->weights) add_products(value, j->weights + i, j->totals);
    _mm256_storeu_ps((float *)j->floats + i, _mm256_cvtepi32_ps(value) * factors_of(j, first, i));
}

AVX2 INLINE void fetch_next_tile(const job *j, size first) {
    EACH(line, STEP / 16) __builtin_prefetch((void *)((uintptr_t)(j->floats + first) + 4 * ROW + 64 * line));
    EACH(line, STEP / 32) __builtin_prefetch((void *)(j->next_packed + 2 * first + 64 * line));
}

#define WEAVE(name, work, features, vector, broadcast, round, last_round)                                    \
    __attribute__((target("avx2," features))) static void name(const schedule *keys, const head_start *head, \
                                                               job *given, int bits) {                       \
        LANES(vector);                                                                                       \
        enum { HALF = ABREAST / 2, BATCHES = STEP / (4 * WIDTH * HALF) };                                    \
        job j = *given;                                                                                      \
        for (size first = 0; first < ROW; first += STEP) {                                                   \
            lanes made[BATCHES * HALF];                                                                      \
            fetch_next_tile(&j, first);                                                                      \
            UNROLLED EACH(batch, BATCHES) {                                                                  \
                vector state[2][HALF], key[2];                                                               \
                EACH(k, 2) EACH(s, HALF) state[k][s] =                                                       \
                    ((vector *)(head->first_tile[k] + first / 4))[HALF * batch + s] ^ broadcast(head->change[k]); \
                UNROLLED EACH(r, ROUNDS) {                                                                   \
                    EACH(k, 2) key[k] = broadcast(ROUND_KEY(keys + k, r + 3));                               \
                    EACH(k, 2) EACH(s, HALF) state[k][s] = round(state[k][s], key[k]);                       \
                    size done = STEP / 8 * (ROUNDS * batch + r), all = ROUNDS * BATCHES;                     \
                    if (done % all < STEP / 8) work(&j, bits, first, first + 8 * (done / all));              \
                }                                                                                            \
                EACH(k, 2) key[k] = broadcast(ROUND_KEY(keys + k, 14));                                      \
                EACH(s, HALF) made[HALF * batch + s] =                                                       \
                    (lanes)last_round(state[0][s], key[0]) - (lanes)last_round(state[1][s], key[1]);         \
            }                                                                                                \
            UNROLLED EACH(s, BATCHES * HALF) ((lanes *)(j.tile + first))[s] = made[s];                       \
        }                                                                                                    \
        memcpy(given->totals, j.totals, sizeof j.totals);                                                    \
    }
#define WEAVE_BOTH(width, ...) WEAVE(seal_##width, seal_eight, __VA_ARGS__) WEAVE(open_##width, open_eight, __VA_ARGS__)
EACH_AES_PATH(WEAVE_BOTH)

#define AES_AVX2 __attribute__((target("aes,avx2")))

/* Each value's factor, or one step's if the tile lies in one segment. Returns the job's `wrap`. */
AVX2 INLINE size fill_factors(segments *s, size at, float *factors) {
    size n = segment_stop(s, at, at + ROW) == at + ROW ? STEP : ROW;
    for (size from = 0, to; from < n; from = to) {
        to = segment_stop(s, at + from, at + n) - at;
        float factor = s->factors[s->next];
        for (size i = from; i < to; i++) factors[i] = factor;
    }
    return n - STEP;
}

AES_AVX2 static size run_woven(const fused *f, segments *s, const masks *dither) {
    typedef void loop(const schedule *, const head_start *, job *, int);
    loop *const loops[2][3] = {{open_128, open_256, open_512}, {seal_128, seal_256, seal_512}};
    const schedule *keys = f->masks->schedules;
    head_start head __attribute__((aligned(64)));
    float factors[ROW] __attribute__((aligned(64)));
    TILE(tile) = {0};
    TILE(sealed);
    TILE(words);
    masks full = *f->masks;
    full.short_count = 0;
    size at = 0, block = f->masks->start / 4;
    EACH(k, 2) EACH(i, ROW / 4) head.first_tile[k][i] = after_two_rounds(keys + k, block + i);
    add_masks(&full, 0, ROW, tile, 0, 0);
    for (; at + ROW <= f->length; at += ROW) {
        uintptr_t next_packed = WIDEST_PLANE(f->packed, f->bits, at + ROW);
        size wrap = fill_factors(s, at, factors);
        const u16 *fractions = dither ? make_dither(dither, at, ROW, words) : NULL;
        add_short_masks(f->masks, at, tile);
        job j = {f->floats + at, factors, fractions, wrap, f->weights, tile, sealed, next_packed, {{0}}};
        EACH(k, 2) head.change[k] = after_two_rounds(keys + k, block + (at + ROW) / 4) ^ head.first_tile[k][0];
        if (!dither) unpack_avx2(f->packed, f->bits, f->length, at, tile);
        loops[dither != NULL][aes_width / 256](keys, &head, &j, f->bits);
        if (dither) pack_avx2(sealed, f->bits, f->length, at, f->packed);
        if (f->weights) store_sums(j.totals, f->sums + 2 * (at / ROW));
    }
    wipe(&head, sizeof head);
    return at;
}

size weave(const fused *f, segments *s, const masks *dither) {
    const masks *m = f->masks;
    int is_usual = m->count == 2 && m->added == 1 && !m->ready.buf && f->bits < 32 && f->length >= ROW;
    return is_usual && has_head_start(m->start, f->length) && HAS_AVX2 ? run_woven(f, s, dither) : 0;
}
#else
size weave(const fused *Py_UNUSED(f), segments *Py_UNUSED(s), const masks *Py_UNUSED(dither)) { return 0; }
#endif
