/* The processor's AES instructions, for each width of register. */
#include "kernel.h"

/* Two of AES's 14 rounds can be saved. A tile's 256 counters differ only in their lowest byte, and for two rounds that
 * byte does not meet the next four. So a block's state by then is that of its twin in the first tile, XORed with a
 * value that is the same for its whole tile. This says whether the counters of these coordinates are of that kind. */
INLINE int has_head_start(size start, size length) { return start % ROW == 0 && (start + length) / 4 < 1ll << 40; }

#ifdef __x86_64__
#include <immintrin.h>

#define AES_NI __attribute__((target("aes")))
#define ROUND_KEY(keys, round) _mm_loadu_si128((const __m128i *)(keys)->bytes[round])
#define ABREAST 8 /* registers, which is as many as the instruction's latency can hide */

AES_NI INLINE __m128i after_two_rounds(const schedule *keys, size block) {
    __m128i state = _mm_cvtsi64_si128(block) ^ ROUND_KEY(keys, 0);
    return _mm_aesenc_si128(_mm_aesenc_si128(state, ROUND_KEY(keys, 1)), ROUND_KEY(keys, 2));
}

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
