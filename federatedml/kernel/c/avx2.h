/* The parts of a whole tile that compilers vectorize badly, by hand. BY_HAND says whether it did the work. */
#include "kernel.h"

#if defined(__x86_64__) && !defined(PORTABLE)
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define BY_HAND(n, call) ((n) == ROW && __builtin_cpu_supports("avx2") && (call, 1))
#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
#define STORE(address, value) _mm256_storeu_si256((__m256i *)(address), value)

AVX2 static void sum_avx2(const i32 *tile, const i32 *weights, i64 *sums) {
    __m256i totals[4] = {0};
    for (size i = 0; i < ROW; i += 8) {
        __m256i even = LOAD(tile + i), odd = _mm256_shuffle_epi32(even, 0xf5);
        EACH(column, 2) {
            const i32 *own = weights + column * ROW + i;
            __m256i odd_weights = (__m256i)_mm256_movehdup_ps(_mm256_loadu_ps((const float *)own));
            totals[column] = _mm256_add_epi64(totals[column], _mm256_mul_epi32(even, LOAD(own)));
            totals[column + 2] = _mm256_add_epi64(totals[column + 2], _mm256_mul_epi32(odd, odd_weights));
        }
    }
    EACH(column, 2) {
        __m256i total = _mm256_add_epi64(totals[column], totals[column + 2]);
        sums[column] = (int64_t)((uint64_t)total[0] + total[1] + total[2] + total[3]);
    }
}

/* Eight values of a plane narrower than a byte. */
AVX2 INLINE __m256i spread(const u8 *in, int width) {
    int word = width == 4 ? *(const i32 *)in : width == 2 ? *(const u16 *)in : *in;
    __m256i shifts = _mm256_setr_epi32(0, width, 2 * width, 3 * width, 4 * width, 5 * width, 6 * width, 7 * width);
    return _mm256_srlv_epi32(_mm256_set1_epi32(word), shifts) & _mm256_set1_epi32((1 << width) - 1);
}

/* `planes` has the tile's place in each, from the 16-bit plane down. */
AVX2 INLINE void unpack_as(const u8 *const *planes, int bits, u32 *restrict tile) {
    const u8 *const p16 = planes[0], *const p8 = planes[1], *const p4 = planes[2], *const p2 = planes[3];
    const u8 *const p1 = planes[4];
    for (size i = 0; i < ROW; i += 8) {
        __m256i value = {0};
        if (bits & 1) value = spread(p1 + i / 8, 1);
        if (bits & 2) value = _mm256_slli_epi32(value, 2) | spread(p2 + i / 4, 2);
        if (bits & 4) value = _mm256_slli_epi32(value, 4) | spread(p4 + i / 2, 4);
        if (bits & 8) value = _mm256_slli_epi32(value, 8) | _mm256_cvtepu8_epi32(_mm_loadu_si64(p8 + i));
        if (bits & 16) value = _mm256_slli_epi32(value, 16) | _mm256_cvtepu16_epi32(_mm_loadu_si128((void *)(p16 + 2 * i)));
        STORE(tile + i, _mm256_add_epi32(LOAD(tile + i), value));
    }
}

/* Sixteen values' bits from `shift` on, as 16-bit numbers in the order that packing leaves. */
AVX2 INLINE __m256i halves(const u32 *tile, int shift) {
    __m256i low = _mm256_set1_epi32(0xffff), first = LOAD(tile), second = LOAD(tile + 8);
    if (shift) return _mm256_packus_epi32(_mm256_srli_epi32(first, 16), _mm256_srli_epi32(second, 16));
    return _mm256_packus_epi32(first & low, second & low);
}

AVX2 INLINE __m256i bytes_of(__m256i first, __m256i second, int shift, int width) {
    __m256i mask = _mm256_set1_epi16((short)((1 << width) - 1));
    __m256i packed = _mm256_packus_epi16(_mm256_srli_epi16(first, shift) & mask, _mm256_srli_epi16(second, shift) & mask);
    return _mm256_permutevar8x32_epi32(packed, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
}

AVX2 INLINE void pack_as(const u32 *restrict tile, int bits, u8 *const *planes) {
    u8 *const p16 = planes[0], *const p8 = planes[1], *const p4 = planes[2], *const p2 = planes[3];
    u8 *const p1 = planes[4];
    for (size i = 0; i < ROW; i += 32) {
        if (bits & 16) EACH(half, 2)
            STORE(p16 + 2 * i + 32 * half, _mm256_permute4x64_epi64(halves(tile + i + 16 * half, 0), 0xd8));
        __m256i first = halves(tile + i, bits & 16), second = halves(tile + i + 16, bits & 16);
        if (bits & 8) STORE(p8 + i, bytes_of(first, second, 0, 8));
        if (bits & 4) {
            __m256i pairs = _mm256_maddubs_epi16(bytes_of(first, second, bits & 8, 4), _mm256_set1_epi16(0x1001));
            __m128i packed = _mm_packus_epi16(_mm256_castsi256_si128(pairs), _mm256_extracti128_si256(pairs, 1));
            _mm_storeu_si128((void *)(p4 + i / 2), packed);
        }
        if (bits & 2) {
            __m256i pairs = _mm256_maddubs_epi16(bytes_of(first, second, bits & 12, 2), _mm256_set1_epi16(0x0401));
            __m256i fours = _mm256_madd_epi16(pairs, _mm256_set1_epi32(0x100001));
            __m128i packed = _mm_packus_epi32(_mm256_castsi256_si128(fours), _mm256_extracti128_si256(fours, 1));
            _mm_storeu_si64(p2 + i / 4, _mm_packus_epi16(packed, packed));
        }
        if (bits & 1) *(i32 *)(p1 + i / 8) = _mm256_movemask_epi8(_mm256_slli_epi16(bytes_of(first, second, bits & 14, 1), 7));
    }
}

/* With the width known, a loop has no branches. These are the defaults' widths, for 2 to 128 clients. */
#define FOR_WIDTH(bits, call)                                                                        \
    switch (bits) {                                                                                  \
        case 17: call(17); break; case 18: call(18); break; case 19: call(19); break;                \
        case 20: call(20); break; case 21: call(21); break; case 22: call(22); break;                \
        case 23: call(23); break; default: call(bits);                                               \
    }
#define FIND_PLANES(type)                                                         \
    type *planes[5];                                                              \
    EACH(p, 5) {                                                                  \
        planes[p] = bits & 16 >> p ? packed + at * (16 >> p) / 8 : packed;        \
        packed += bits & 16 >> p ? plane_size(length, 16 >> p) : 0;               \
    }

AVX2 static void pack_avx2(const u32 *tile, int bits, size length, size at, u8 *packed) {
    FIND_PLANES(u8);
#define PACK(width) pack_as(tile, width, planes)
    FOR_WIDTH(bits, PACK);
}

AVX2 static void unpack_avx2(const u8 *packed, int bits, size length, size at, u32 *tile) {
    FIND_PLANES(const u8);
#define UNPACK(width) unpack_as(planes, width, tile)
    FOR_WIDTH(bits, UNPACK);
}
#else
#define BY_HAND(n, call) 0
#endif
