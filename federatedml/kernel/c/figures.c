/* Long numbers: the digits of side sums, and the tag's arithmetic modulo a prime. */
#include "kernel.h"

#include <math.h>

#define PRIME ((1ull << 61) - 1)

VECTORIZED static void run_digit_sums(const masks *m, int bits, size length, i64 *out) {
    TILE(tile);
    memset(out, 0, 8 * length);
    TILES(at, n, length) EACH(k, m->count) {
        memset(tile, 0, MIN(sizeof tile, 4 * (size_t)n + 512));
        add_keystream(&m->schedules[k], 1, m->start + at, n, tile, 0);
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

static void run_split(const f64 *values, size count, const i64 *share, int bits, size digits, i32 *out) {
    EACH(v, count) {
        int exponent = 0;
        double fraction = isfinite(values[v]) ? frexp(fabs(values[v]), &exponent) : 0;
        uint64_t mantissa = (uint64_t)(fraction * 0x1p53);
        int64_t carry = 0, sign = values[v] < 0 ? -1 : 1;
        EACH(place, digits) {
            size down = place * bits + 53 - exponent, at = v * digits + place;
            uint64_t from_here = down >= 64 || down <= -64 ? 0 : down >= 0 ? mantissa >> down : mantissa << -down;
            uint64_t digit = (uint64_t)(sign * (int64_t)(from_here & ((1ull << bits) - 1)));
            out[at] = (int32_t)carried((int64_t)(digit + (uint64_t)(share ? share[at] : 0)), &carry, bits);
        }
    }
}

static void run_join(const i32 *sums, size count, int bits, size digits, f64 *out) {
    int64_t number[256];
    EACH(v, count) {
        int64_t carry = 0;
        double total = 0;
        EACH(place, digits) number[place] = carried(sums[v * digits + place], &carry, bits);
        for (size place = digits; place--;) total = total * (double)(1ull << bits) + (double)number[place];
        out[v] = total;
    }
}

INLINE uint64_t folded(uint64_t value) { return (value & PRIME) + (value >> 61); } /* as 2**61 is 1 */

static uint64_t inner_product(const i64 *values, const u64 *coefficients, size count) {
    uint64_t total = 0;
    EACH(i, count) {
        uint64_t value = folded((uint64_t)values[i]) + (values[i] < 0 ? PRIME - 8 : 0);
        unsigned __int128 product = (unsigned __int128)value * folded(coefficients[i]);
        total = folded(total + ((uint64_t)product & PRIME) + (uint64_t)(product >> 61));
    }
    return total;
}

static uint64_t sum_of_pads(const schedule *keys, uint64_t piece, const u8 *senders, size clients) {
    TILE(tile) = {0};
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
    int bits;
    size digits;
    PARSE("y*z*inw*", &b[0], &b[1], &bits, &digits, &b[2]);
    RUN_IF(digits_fit(&b[0], &b[2], bits, digits) && (!b[1].buf || b[1].len == 2 * b[2].len),
           run_split(b[0].buf, b[0].len / 8, b[1].buf, bits, digits, b[2].buf));
}

FUNCTION(join_digits) {
    Py_buffer b[2];
    int bits;
    size digits;
    PARSE("y*inw*", &b[0], &bits, &digits, &b[1]);
    RUN_IF(digits_fit(&b[1], &b[0], bits, digits), run_join(b[0].buf, b[1].len / 8, bits, digits, b[1].buf));
}

FUNCTION(tag) {
    Py_buffer b[4];
    masks m;
    size piece;
    PARSE("y*y*" MASKS "ny*w*", &b[0], &b[1], INTO(m), &piece, &b[2], &b[3]);
    RUN_MASKED(0, m.count == 1 && b[1].len >= b[0].len && b[3].len == 8,
               *(u64 *)b[3].buf = (inner_product(b[0].buf, b[1].buf, b[0].len / 8) +
                                   sum_of_pads(m.schedules, (uint64_t)piece, b[2].buf, 8 * b[2].len)) % PRIME);
}

PyMethodDef figure_methods[] = {
    METHOD(digit_sums), METHOD(split_digits), METHOD(join_digits), METHOD(tag), {NULL, NULL, 0, NULL}};
