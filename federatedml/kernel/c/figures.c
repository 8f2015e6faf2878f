/* Long numbers: the digits of side sums, and the tag's arithmetic modulo a prime. */
#include "kernel.h"

#include <math.h>

#define PRIME ((1ull << 61) - 1)

VECTORIZED static void run_digit_sums(const masks *m, int bits, size length, i64 *out) {
    TILE(tile);
    memset(out, 0, 8 * length);
    TILES(at, n, length) EACH(k, m->count) {
        make_keystream(&m->schedules[k], m->start + at, n, tile);
        if (k < m->added) EACH(i, n) out[at + i] += tile[i] >> (32 - bits);
        else EACH(i, n) out[at + i] -= tile[i] >> (32 - bits);
    }
}

/* Brings a digit into its range, with what is carried into it, and leaves in `carry` what goes on. */
INLINE int64_t carried(int64_t digit, int64_t *carry, int bits) {
    int64_t half = (int64_t)1 << (bits - 1), sum = (int64_t)((uint64_t)digit + (uint64_t)(*carry + half));
    *carry = sum >> bits;
    return (sum & (2 * half - 1)) - half;
}

static int run_split(const f64 *values, size count, double unit, double limit, const i64 *share, int bits, size digits,
                     i32 *out) {
    EACH(v, count) if (!(fabs(values[v]) < limit)) return 0;
    EACH(v, count) {
        int exponent = 0;
        double whole = ceil(fabs(values[v]) / unit), fraction = isfinite(whole) ? fabs(frexp(whole, &exponent)) : 0;
        uint64_t mantissa = (uint64_t)(fraction * 0x1p53);
        int64_t carry = 0, sign = values[v] < 0 ? -1 : 1;
        EACH(place, digits) {
            size down = place * bits + 53 - exponent, at = v * digits + place;
            uint64_t from_here = down >= 64 || down <= -64 ? 0 : down >= 0 ? mantissa >> down : mantissa << -down;
            uint64_t digit = (uint64_t)(sign * (int64_t)(from_here & ((1ull << bits) - 1)));
            out[at] = (int32_t)carried((int64_t)(digit + (uint64_t)(share ? share[at] : 0)), &carry, bits);
        }
    }
    return 1;
}

static void run_join(const i32 *sums, size count, double unit, int bits, size digits, f64 *out) {
    int64_t number[256];
    EACH(v, count) {
        int64_t carry = 0;
        double total = 0;
        EACH(place, digits) number[place] = carried(sums[v * digits + place], &carry, bits);
        for (size place = digits; place--;) total = total * (double)(1ull << bits) + (double)number[place];
        out[v] = total * unit;
    }
}

INLINE uint64_t folded(uint64_t value) { return (value & PRIME) + (value >> 61); } /* as 2**61 is 1 */

VECTORIZED static void run_tag_weights(const masks *m, int bits, size length, u32 *out) {
    TILE(tile);
    TILES(at, n, length) {
        make_keystream(m->schedules, m->start + at, n, tile);
        EACH(i, n) out[at + i] = tile[i] & ((1u << bits) - 1);
    }
}

static uint64_t inner_product(const masks *m, const i64 *values, size count, uint32_t *tile) {
    uint64_t total = 0;
    TILES(word, n, 2 * count) {
        make_keystream(m->schedules, m->start + word, n, tile);
        EACH(i, n / 2) {
            int64_t given = values[word / 2 + i];
            uint64_t value = folded((uint64_t)given) + (given < 0 ? PRIME - 8 : 0);
            unsigned __int128 product = (unsigned __int128)value * folded(((u64 *)tile)[i]);
            total = folded(total + ((uint64_t)product & PRIME) + (uint64_t)(product >> 61));
        }
    }
    return total;
}

static uint64_t sum_of_pads(const schedule *keys, uint64_t piece, const u8 *senders, size clients, uint32_t *tile) {
    u64 *words = (u64 *)tile;
    uint64_t total = 0;
    for (size client = 0, n; client < clients;) {
        for (n = 0; client < clients && n < ROW / 4; client++)
            words[2 * n] = (uint64_t)client, words[2 * n + 1] = piece, n += senders[client / 8] >> client % 8 & 1;
        encrypt_tile(keys, n, tile);
        EACH(i, n) total = folded(total + folded(words[2 * i]) + folded(8 * (words[2 * i + 1] % PRIME)));
    }
    return total;
}

static uint64_t run_tag(const masks *m, const i64 *values, size count, uint64_t piece, const u8 *senders, size clients) {
    TILE(tile) = {0};
    uint64_t product = inner_product(m, values, count, tile);
    return (product + sum_of_pads(m->schedules, piece, senders, clients, tile)) % PRIME;
}

FUNCTION(digit_sums) {
    Py_buffer b[1];
    masks m;
    int bits;
    PARSE(MASKS "iw*", INTO(m), &bits, &b[0]);
    RUN_MASKED(0, 0 < bits && bits <= 32, run_digit_sums(&m, bits, b[0].len / 8, b[0].buf));
}

static int digits_fit(const Py_buffer *numbers, const Py_buffer *rows, int bits, size digits) {
    return 1 < bits && bits <= 32 && 0 < digits && digits <= 256 && rows->len == numbers->len / 8 * digits * 4;
}

FUNCTION(split_digits) {
    Py_buffer b[3];
    double unit, limit;
    int bits, is_done = 0;
    size digits;
    PARSE("y*ddz*inw*", &b[0], &unit, &limit, &b[1], &bits, &digits, &b[2]);
    RUN(digits_fit(&b[0], &b[2], bits, digits) && (!b[1].buf || b[1].len == 2 * b[2].len),
        is_done = run_split(b[0].buf, b[0].len / 8, unit, limit, b[1].buf, bits, digits, b[2].buf), ,
        PyBool_FromLong(is_done));
}

FUNCTION(join_digits) {
    Py_buffer b[2];
    double unit;
    int bits;
    size digits;
    PARSE("y*dinw*", &b[0], &unit, &bits, &digits, &b[1]);
    RUN_IF(digits_fit(&b[1], &b[0], bits, digits), run_join(b[0].buf, b[1].len / 8, unit, bits, digits, b[1].buf));
}

FUNCTION(tag_weights) {
    Py_buffer b[1];
    masks m;
    int bits;
    PARSE(MASKS "iw*", INTO(m), &bits, &b[0]);
    RUN_MASKED(0, m.count == 1 && 0 < bits && bits < 32, run_tag_weights(&m, bits, b[0].len / 4, b[0].buf));
}

FUNCTION(tag) {
    Py_buffer b[2];
    masks m;
    size piece;
    uint64_t result = 0;
    PARSE("y*" MASKS "ny*", &b[0], INTO(m), &piece, &b[1]);
    RUN(masks_fit(&m, 0) && m.count == 1,
        result = run_tag(&m, b[0].buf, b[0].len / 8, (uint64_t)piece, b[1].buf, 8 * b[1].len), release_masks(&m),
        PyLong_FromUnsignedLongLong(result));
}

PyMethodDef figure_methods[] = {METHOD(digit_sums),  METHOD(split_digits), METHOD(join_digits),
                                METHOD(tag_weights), METHOD(tag),          {NULL, NULL, 0, NULL}};
