/* Shortens data to 64 bytes with the same CRC-32, by carry-less multiplication. zlib does the rest. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define CAN_FOLD __builtin_cpu_supports("pclmul")

__attribute__((target("pclmul"))) static void run_fold(const u8 *data, size length, uint32_t crc, u8 *out) {
    /* x**544 and x**480 modulo the polynomial, with their bits reversed: they move each half on by 64 bytes. */
    const __m128i onward = _mm_set_epi64x(0x1c6e41596, 0x154442bd4);
    __m128i state[4];
    memcpy(state, data, 64);
    state[0] ^= _mm_cvtsi32_si128((int)~crc);
    for (size at = 64; at < length; at += 64) EACH(j, 4) {
        __m128i moved = _mm_clmulepi64_si128(state[j], onward, 0x00) ^ _mm_clmulepi64_si128(state[j], onward, 0x11);
        state[j] = moved ^ _mm_loadu_si128((const __m128i *)(data + at) + j);
    }
    memcpy(out, state, 64);
}
#else
#define CAN_FOLD 0
#define run_fold(...) (void)0
#endif

static PyObject *can_fold(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) { return PyBool_FromLong(CAN_FOLD); }

FUNCTION(fold_crc) {
    Py_buffer b[2];
    unsigned crc;
    PARSE("y*Iw*", &b[0], &crc, &b[1]);
    RUN_IF(CAN_FOLD && b[0].len > 0 && b[0].len % 64 == 0 && b[1].len == 64,
           run_fold(b[0].buf, b[0].len, crc, b[1].buf));
}

PyMethodDef checksum_methods[] = {METHOD(can_fold), METHOD(fold_crc), {NULL, NULL, 0, NULL}};
