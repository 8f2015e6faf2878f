/* The processor's AES instructions, for each width of register. */
#include "kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define ROUND_KEY(keys, round) _mm_loadu_si128((const __m128i *)(keys)->bytes[round])
#define ABREAST 8 /* registers, which is as many as the instruction's latency can hide */

#define EACH_AES_PATH(LOOP)                                                                                      \
    LOOP(128, "aes", __m128i, , _mm_aesenc_si128, _mm_aesenclast_si128)                                          \
    LOOP(256, "aes,vaes,avx2", __m256i, _mm256_broadcastsi128_si256, _mm256_aesenc_epi128,                       \
         _mm256_aesenclast_epi128)                                                                               \
    LOOP(512, "aes,vaes,avx512f,avx512vl", __m512i, _mm512_broadcast_i32x4, _mm512_aesenc_epi128,                \
         _mm512_aesenclast_epi128)

/* Declares a register as `lanes` of 32 bits, and its WIDTH in blocks. */
#define LANES(vector)                                                               \
    typedef uint32_t lanes __attribute__((vector_size(sizeof(vector)), may_alias)); \
    enum { WIDTH = sizeof(vector) / 16 }
#endif
