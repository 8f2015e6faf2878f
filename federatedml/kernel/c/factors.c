/* The product of two thin factors. */
#include "kernel.h"

#define RUN_LENGTH 64 /* values, whose sums stay in registers */
#define STRIPE 512    /* columns, whose factors stay in the L1 cache */

typedef struct { const f32 *left, *right, *whole; size rank, rows, columns; } factors;

/* Rank-one terms are added in order, and each product is rounded, so that every machine gets the same bits. */
INLINE void sum_run(factors f, size row, size at, size n, f32 *restrict out) {
    float sums[RUN_LENGTH];
    EACH(i, n) sums[i] = f.left[row] * f.right[at + i];
    for (size k = 1; k < f.rank; k++) EACH(i, n) sums[i] += f.left[k * f.rows + row] * f.right[k * f.columns + at + i];
    at += row * f.columns;
    if (f.whole) EACH(i, n) out[at + i] = f.whole[at + i] - sums[i];
    else EACH(i, n) out[at + i] = sums[i];
}

VECTORIZED static void run_outer_sum(factors f, f32 *out) {
    for (size first = 0; first < f.columns; first += STRIPE) EACH(row, f.rows) {
        size at = first, stop = MIN(f.columns, first + STRIPE);
        for (; at + RUN_LENGTH <= stop; at += RUN_LENGTH) sum_run(f, row, at, RUN_LENGTH, out);
        if (at < stop) sum_run(f, row, at, stop - at, out);
    }
}

FUNCTION(outer_sum) {
    Py_buffer b[4];
    size rank, values;
    PARSE("y*y*nz*w*", &b[0], &b[1], &rank, &b[2], &b[3]);
    size rows = rank > 0 ? b[0].len / 4 / rank : 0, columns = rank > 0 ? b[1].len / 4 / rank : 0;
    RUN_IF(rank > 0 && !__builtin_mul_overflow(rows, columns, &values) && values == b[3].len / 4 &&
               (!b[2].buf || b[2].len == b[3].len),
           run_outer_sum((factors){b[0].buf, b[1].buf, b[2].buf, rank, rows, columns}, b[3].buf));
}

PyMethodDef factor_methods[] = {METHOD(outer_sum), {NULL, NULL, 0, NULL}};
