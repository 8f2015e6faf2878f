/* The usual case of a ziggurat: a random point that lies under the layer above its own. */
#include "kernel.h"

#define LAYERS 1024

VECTORIZED static size run_add_points(const i64 *words, size length, const f64 *widths, double deviation, f64 *values,
                                      i64 *outside) {
    size count = 0;
    EACH(i, length) {
        int64_t layer = words[i] & (LAYERS - 1);
        double point = (double)(words[i] >> 10 | 1) * 0x1p-53 * widths[layer];
        if (__builtin_fabs(point) < widths[layer + 1]) values[i] = __builtin_rint(values[i] + deviation * point);
        else outside[count++] = i;
    }
    return count;
}

FUNCTION(add_points) {
    Py_buffer b[4];
    double deviation;
    size count = 0;
    PARSE("y*y*dw*w*", &b[0], &b[1], &deviation, &b[2], &b[3]);
    RUN(b[1].len == 8 * (LAYERS + 1) && b[2].len == b[0].len && b[3].len == b[0].len,
        count = run_add_points(b[0].buf, b[0].len / 8, b[1].buf, deviation, b[2].buf, b[3].buf), ,
        PyLong_FromSsize_t(count));
}

PyMethodDef noise_methods[] = {METHOD(add_points), {NULL, NULL, 0, NULL}};
