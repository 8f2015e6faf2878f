/* AES-256 over counters, on the processor's own instructions. There is no software AES here: where there are none,
 * or until `use_aes` has picked some, any call with a key is refused. */
#include "aes.h"

typedef enum { SUBTRACT = -1, ENCRYPT, ADD, WRITE } use; /* ENCRYPT takes the tile itself, in place of counters */
typedef void keystream_loop(const schedule *keys, use how, uint64_t block, size blocks, uint32_t *tile,
                            uintptr_t ahead);
static keystream_loop *chosen;
int aes_width;

#ifdef __x86_64__
#include <cpuid.h>

/* FIPS 197, section 5.2: each word is the one before it, XORed into the word eight back. */
#define EXPAND(round, constant, word)                                                           \
    back = ROUND_KEY(keys, round - 2);                                                          \
    back ^= _mm_slli_si128(back, 4);                                                            \
    back ^= _mm_slli_si128(back, 8);                                                            \
    back ^= _mm_shuffle_epi32(_mm_aeskeygenassist_si128(ROUND_KEY(keys, round - 1), constant), word); \
    _mm_storeu_si128((__m128i *)keys->bytes[round], back)
#define EXPAND_TWO(round, constant) EXPAND(round, constant, 0xff); EXPAND(round + 1, 0, 0xaa)

AES_NI static void expand(const u8 *key, schedule *keys) {
    __m128i back;
    memcpy(keys->bytes, key, 32);
    EXPAND_TWO(2, 1); EXPAND_TWO(4, 2); EXPAND_TWO(6, 4); EXPAND_TWO(8, 8); EXPAND_TWO(10, 16); EXPAND_TWO(12, 32);
    EXPAND(14, 64, 0xff);
}

/* One loop for every width of register. It may run on past `blocks`, but never past a tile. */
#define KEYSTREAM_LOOP(width, features, vector, broadcast, round, last_round)                          \
    __attribute__((target(features))) static void at_##width(const schedule *keys, use how,            \
                                      uint64_t block, size blocks, uint32_t *tile, uintptr_t ahead) {  \
        LANES(vector);                                                                                 \
        vector counters = {0}, step = {0}, state[ABREAST];                                             \
        EACH(w, WIDTH) counters[2 * w] = (long long)(block + w), step[2 * w] = WIDTH;                  \
        for (lanes *out = (lanes *)tile; blocks > 0; blocks -= ABREAST * WIDTH, out += ABREAST) {      \
            if (ahead) EACH(line, 2 * WIDTH) __builtin_prefetch((void *)ahead), ahead += 64;           \
            vector key = broadcast(ROUND_KEY(keys, 0));                                                \
            if (how != ENCRYPT) EACH(j, ABREAST) state[j] = counters ^ key, counters += step;          \
            else EACH(j, ABREAST) state[j] = (vector)out[j] ^ key;                                     \
            UNROLLED for (int r = 1; r < 14; r++) {                                                    \
                key = broadcast(ROUND_KEY(keys, r));                                                   \
                EACH(j, ABREAST) state[j] = round(state[j], key);                                      \
            }                                                                                          \
            key = broadcast(ROUND_KEY(keys, 14));                                                      \
            if (how == ADD) EACH(j, ABREAST) out[j] += (lanes)last_round(state[j], key);               \
            else if (how == SUBTRACT) EACH(j, ABREAST) out[j] -= (lanes)last_round(state[j], key);     \
            else EACH(j, ABREAST) out[j] = (lanes)last_round(state[j], key);                           \
        }                                                                                              \
    }

EACH_AES_PATH(KEYSTREAM_LOOP)

AES_NI static void expand_short(const u8 *key, short_key *into) {
    expand(key, &into->keys);
    EACH(i, SHORT_BLOCKS) _mm_storeu_si128((__m128i *)into->first_tile[i], after_two_rounds(&into->keys, i));
}

/* Three quarters of a tile get a word each. The last quarter is made from the highest bytes of those words. */
#define SHORT_LOOP(name, sign, features, vector, broadcast, round, last_round)                               \
    __attribute__((target(features))) static void name(const short_key *given, size block, uint32_t *tile) { \
        LANES(vector);                                                                                       \
        enum { HALF = ABREAST / 2, QUARTER = ROW / 16 / WIDTH }; /* in registers */                          \
        typedef vector unaligned __attribute__((aligned(1), may_alias));                                     \
        const schedule *keys = &given->keys;                                                                 \
        const unaligned *first = (const unaligned *)given->first_tile;                                       \
        vector change = broadcast(after_two_rounds(keys, block) ^ after_two_rounds(keys, 0));                \
        for (lanes *out = (lanes *)tile; out < (lanes *)tile + QUARTER; out += HALF, first += HALF) {        \
            vector state[3][HALF], key;                                                                      \
            UNROLLED EACH(j, HALF) UNROLLED EACH(q, 3) state[q][j] = first[q * QUARTER + j] ^ change;        \
            UNROLLED for (int r = 3; r < 14; r++) {                                                          \
                key = broadcast(ROUND_KEY(keys, r));                                                         \
                UNROLLED EACH(j, HALF) UNROLLED EACH(q, 3) state[q][j] = round(state[q][j], key);            \
            }                                                                                                \
            key = broadcast(ROUND_KEY(keys, 14));                                                            \
            UNROLLED EACH(j, HALF) {                                                                         \
                lanes word[4];                                                                               \
                UNROLLED EACH(q, 3) word[q] = (lanes)last_round(state[q][j], key);                           \
                word[3] = word[0] >> 24 ^ word[1] >> 16 ^ word[2] >> 8;                                      \
                UNROLLED EACH(q, 4) out[q * QUARTER + j] = out[q * QUARTER + j] sign word[q];                \
            }                                                                                                \
        }                                                                                                    \
    }
#define SHORT_LOOPS(width, ...) SHORT_LOOP(add_##width, +, __VA_ARGS__) SHORT_LOOP(subtract_##width, -, __VA_ARGS__)
EACH_AES_PATH(SHORT_LOOPS)

void add_short_masks(const masks *m, size at, uint32_t *tile) {
    typedef void loop(const short_key *, size, uint32_t *);
    static loop *const loops[2][3] = {{subtract_128, subtract_256, subtract_512}, {add_128, add_256, add_512}};
    EACH(k, m->short_count) loops[k < m->short_added][aes_width / 256](&m->shorts[k], (m->start + at) / 4, tile);
}

static keystream_loop *loop_of(int width) {
    unsigned a, b, c = 0, d;
    int has_vaes = __get_cpuid_count(7, 0, &a, &b, &c, &d) && c & bit_VAES;
    if (!__builtin_cpu_supports("aes")) return NULL;
    if (width == 512 && has_vaes && __builtin_cpu_supports("avx512vl")) return at_512;
    if (width == 256 && has_vaes && __builtin_cpu_supports("avx2")) return at_256;
    return width == 128 ? at_128 : NULL;
}
#else
static void expand(const u8 *Py_UNUSED(key), schedule *Py_UNUSED(keys)) { abort(); }
static void expand_short(const u8 *Py_UNUSED(key), short_key *Py_UNUSED(into)) { abort(); }
static keystream_loop *loop_of(int Py_UNUSED(width)) { return NULL; }
void add_short_masks(const masks *Py_UNUSED(m), size Py_UNUSED(at), uint32_t *Py_UNUSED(tile)) {} /* none fit */
#endif

int read_masks(PyObject *given, void *into) {
    masks *m = into;
    if (!given) return release_masks(m), 0; /* since a later argument was wrong */
    m->schedules = NULL, m->shorts = NULL;
    if (!PyTuple_Check(given)) return PyErr_SetString(PyExc_TypeError, "masks must be a Masks"), 0;
    if (!PyArg_ParseTuple(given, "y*nnz*y*n", &m->keys, &m->added, &m->start, &m->ready, &m->short_keys, &m->short_added))
        return 0;
    return Py_CLEANUP_SUPPORTED;
}

int masks_fit(masks *m, size length) {
    m->count = m->keys.len / 32, m->short_count = m->short_keys.len / 32;
    if (m->keys.len % 32 || m->added < 0 || m->added > m->count || m->start < 0 || m->start % 4) return 0;
    if (m->start > PY_SSIZE_T_MAX / 2 || (m->ready.buf && m->ready.len != 4 * length)) return 0;
    if (m->short_keys.len % 32 || m->short_added < 0 || m->short_added > m->short_count) return 0;
    if (m->short_count && !has_head_start(m->start, length)) return 0;
    if (m->count && (!chosen || !(m->schedules = PyMem_RawCalloc(m->count, sizeof(schedule))))) return 0;
    if (m->short_count && (!chosen || !(m->shorts = PyMem_RawCalloc(m->short_count, sizeof(short_key))))) return 0;
    EACH(k, m->count) expand((const u8 *)m->keys.buf + 32 * k, &m->schedules[k]);
    EACH(k, m->short_count) expand_short((const u8 *)m->short_keys.buf + 32 * k, &m->shorts[k]);
    return 1;
}

void wipe(void *secret, size bytes) {
    static void *(*const volatile set)(void *, int, size_t) = memset; /* which the compiler cannot leave out */
    set(secret, 0, bytes);
}

void release_masks(masks *m) {
    if (m->schedules) wipe(m->schedules, m->count * sizeof(schedule));
    if (m->shorts) wipe(m->shorts, m->short_count * sizeof(short_key));
    PyMem_RawFree(m->schedules);
    PyMem_RawFree(m->shorts);
    PyBuffer_Release(&m->keys);
    PyBuffer_Release(&m->ready);
    PyBuffer_Release(&m->short_keys);
}

void make_keystream(const schedule *keys, size coordinate, size n, uint32_t *tile) {
    chosen(keys, WRITE, (uint64_t)coordinate / 4, (n + 3) / 4, tile, 0);
}

void encrypt_tile(const schedule *keys, size blocks, uint32_t *tile) { chosen(keys, ENCRYPT, 0, blocks, tile, 0); }

VECTORIZED static void add_ready(const u32 *ready, size n, uint32_t *restrict tile) { EACH(i, n) tile[i] += ready[i]; }

void add_masks(const masks *m, size at, size n, uint32_t *tile, uintptr_t ahead, uintptr_t other) {
    if (m->ready.buf) add_ready((const u32 *)m->ready.buf + at, n, tile);
    EACH(k, m->count) {
        use how = k < m->added ? ADD : SUBTRACT;
        chosen(&m->schedules[k], how, (uint64_t)(m->start + at) / 4, (n + 3) / 4, tile, k > 1 ? 0 : k ? other : ahead);
    }
    add_short_masks(m, at, tile);
}

const u16 *make_dither(const masks *dither, size at, size n, uint32_t *tile) {
    if (dither->ready.buf) return (const u16 *)dither->ready.buf + at;
    make_keystream(dither->schedules, dither->start + at / 2, (n + 1) / 2, tile);
    return (const u16 *)tile;
}

static void run_masks(const masks *m, size length, u32 *out) {
    TILE(tile);
    TILES(at, n, length) {
        memset(tile, 0, sizeof tile);
        add_masks(m, at, n, tile, (uintptr_t)(out + at), 0);
        memcpy(out + at, tile, 4 * n);
    }
}

FUNCTION(use_aes) {
    int width;
    PARSE("i", &width);
    chosen = loop_of(width), aes_width = chosen ? width : 0;
    return PyBool_FromLong(aes_width);
}

FUNCTION(sum_masks) {
    Py_buffer b[1];
    masks m;
    PARSE(MASKS "w*", INTO(m), &b[0]);
    RUN_MASKED(b[0].len / 4, b[0].len % 4 == 0, run_masks(&m, b[0].len / 4, b[0].buf));
}

PyMethodDef aes_methods[] = {METHOD(use_aes), METHOD(sum_masks), {NULL, NULL, 0, NULL}};
