/* One tile of at most ROW values, to and from its place in the planes that dense.py describes. */
#include "avx2.h"

INLINE void fold(const u8 *restrict in, size pairs, int width, u8 *restrict out) {
    EACH(i, pairs) out[i] = (u8)(((const u16 *)in)[i] | ((const u16 *)in)[i] >> (8 - width));
}

INLINE void unfold(const u8 *restrict in, size pairs, int width, u8 *restrict out) {
    EACH(i, pairs) ((u16 *)out)[i] = (in[i] | in[i] << (8 - width)) & (((1 << width) - 1) * 0x101);
}

INLINE void pack_tile(const u32 *restrict tile, size n, int bits, size length, size at, u8 *restrict plane) {
    u8 a[ROW + 8], b[ROW + 8];
    if (bits < 32 && BY_HAND(n, pack_avx2(tile, bits, length, at, plane))) return;
    size eighths = (n + 7) / 8;
    int shift = 0;
    for (int width = 32; width; width /= 2) {
        if (!(bits & width)) continue;
        u8 *restrict out = plane + at * width / 8;
        if (width == 32) memcpy(out, tile, 4 * n);
        else if (width == 16) EACH(i, n) ((u16 *)out)[i] = (uint16_t)tile[i];
        else if (width == 8) EACH(i, n) out[i] = (u8)(tile[i] >> shift);
        else {
            EACH(i, n) a[i] = (tile[i] >> shift) & ((1 << width) - 1);
            memset(a + n, 0, 8);
            if (width == 4) fold(a, plane_size(n, 4), 4, out);
            else if (width == 2) fold(a, 4 * eighths, 2, b), fold(b, plane_size(n, 2), 4, out);
            else fold(a, 4 * eighths, 1, b), fold(b, 2 * eighths, 2, a), fold(a, eighths, 4, out);
        }
        shift += width;
        plane += plane_size(length, width);
    }
}

/* Adds the packed values to the tile. */
INLINE void unpack_tile(const u8 *restrict plane, size n, int bits, size length, size at, u32 *restrict tile) {
    u8 a[ROW], b[ROW];
    if (bits < 32 && BY_HAND(n, unpack_avx2(plane, bits, length, at, tile))) return;
    int shift = 0;
    for (int width = 32; width; width /= 2) {
        if (!(bits & width)) continue;
        const u8 *in = plane + at * width / 8;
        size held = plane_size(n, width);
        if (width == 32) EACH(i, n) tile[i] += ((const u32 *)in)[i];
        else if (width == 16) EACH(i, n) tile[i] += ((const u16 *)in)[i];
        else {
            if (width == 4) unfold(in, held, 4, a);
            else if (width == 2) unfold(in, held, 4, b), unfold(b, 2 * held, 2, a);
            else if (width == 1) unfold(in, held, 4, a), unfold(a, 2 * held, 2, b), unfold(b, 4 * held, 1, a);
            const u8 *part = width == 8 ? in : a;
            EACH(i, n) tile[i] += (uint32_t)part[i] << shift;
        }
        shift += width;
        plane += plane_size(length, width);
    }
}

INLINE int packed_fits(const Py_buffer *packed, int bits, size length) {
    size total = 0;
    if (bits < 1 || bits > 32 || length < 0 || length > PY_SSIZE_T_MAX / 64) return 0;
    for (int width = 32; width; width /= 2) total += bits & width ? plane_size(length, width) : 0;
    return packed->len == total;
}
