/* The parts of a whole tile that compilers vectorize badly, by hand. BY_HAND says whether it did the work. */
#include "kernel.h"

#if defined(__x86_64__) && !defined(PORTABLE)
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#define BY_HAND(n, call) ((n) == ROW && HAS_AVX2 && (call, 1))
#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
#define STORE(address, value) _mm256_storeu_si256((__m256i *)(address), value)

/* Of eight values with their weights in each of a tag's two columns. */
AVX2 INLINE void add_products(__m256i even, const i32 *weights, __m256i *totals) {
    __m256i odd = _mm256_shuffle_epi32(even, 0xf5);
    EACH(column, 2) {
        const i32 *own = weights + column * ROW;
        __m256i odd_weights = (__m256i)_mm256_movehdup_ps(_mm256_loadu_ps((const float *)own));
        __m256i both = _mm256_add_epi64(_mm256_mul_epi32(even, LOAD(own)), _mm256_mul_epi32(odd, odd_weights));
        totals[column] = _mm256_add_epi64(totals[column], both);
    }
}

AVX2 INLINE void store_sums(const __m256i *totals, i64 *sums) {
    EACH(c, 2) sums[c] = (int64_t)((uint64_t)totals[c][0] + totals[c][1] + totals[c][2] + totals[c][3]);
}

AVX2 static inline void sum_avx2(const i32 *tile, const i32 *weights, i64 *sums) {
    __m256i totals[2] = {0};
    for (size i = 0; i < ROW; i += 8) add_products(LOAD(tile + i), weights + i, totals);
    store_sums(totals, sums);
}

/* Eight values of a plane narrower than a byte. */
AVX2 INLINE __m256i spread(const u8 *in, int width) {
    int word = width == 4 ? *(const i32 *)in : width == 2 ? *(const u16 *)in : *in;
    __m256i shifts = _mm256_setr_epi32(0, width, 2 * width, 3 * width, 4 * width, 5 * width, 6 * width, 7 * width);
    return _mm256_srlv_epi32(_mm256_set1_epi32(word), shifts) & _mm256_set1_epi32((1 << width) - 1);
}

/* A tile's place in each plane, from the 16-bit one down. */
INLINE void find_planes(const u8 *packed, int bits, size length, size at, u8 **planes) {
    UNROLLED EACH(p, 5) {
        planes[p] = (u8 *)(bits & 16 >> p ? packed + at * (16 >> p) / 8 : packed);
        packed += bits & 16 >> p ? plane_size(length, 16 >> p) : 0;
    }
}

/* The eight values from `i` on. */
AVX2 INLINE __m256i unpack_8(u8 *const *planes, int bits, size i) {
    __m256i value = {0};
    if (bits & 1) value = spread(planes[4] + i / 8, 1);
    if (bits & 2) value = _mm256_slli_epi32(value, 2) | spread(planes[3] + i / 4, 2);
    if (bits & 4) value = _mm256_slli_epi32(value, 4) | spread(planes[2] + i / 2, 4);
    if (bits & 8) value = _mm256_slli_epi32(value, 8) | _mm256_cvtepu8_epi32(_mm_loadu_si64(planes[1] + i));
    if (bits & 16) value = _mm256_slli_epi32(value, 16) | _mm256_cvtepu16_epi32(_mm_loadu_si128((void *)(planes[0] + 2 * i)));
    return value;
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

/* The 32 values from `i` on. */
AVX2 INLINE void pack_32(const u32 *restrict tile, int bits, u8 *const *planes, size i) {
    if (bits & 16) EACH(half, 2)
        STORE(planes[0] + 2 * i + 32 * half, _mm256_permute4x64_epi64(halves(tile + i + 16 * half, 0), 0xd8));
    __m256i first = halves(tile + i, bits & 16), second = halves(tile + i + 16, bits & 16);
    if (bits & 8) STORE(planes[1] + i, bytes_of(first, second, 0, 8));
    if (bits & 4) {
        __m256i pairs = _mm256_maddubs_epi16(bytes_of(first, second, bits & 8, 4), _mm256_set1_epi16(0x1001));
        __m128i packed = _mm_packus_epi16(_mm256_castsi256_si128(pairs), _mm256_extracti128_si256(pairs, 1));
        _mm_storeu_si128((void *)(planes[2] + i / 2), packed);
    }
    if (bits & 2) {
        __m256i pairs = _mm256_maddubs_epi16(bytes_of(first, second, bits & 12, 2), _mm256_set1_epi16(0x0401));
        __m256i fours = _mm256_madd_epi16(pairs, _mm256_set1_epi32(0x100001));
        __m128i packed = _mm_packus_epi32(_mm256_castsi256_si128(fours), _mm256_extracti128_si256(fours, 1));
        _mm_storeu_si64(planes[3] + i / 4, _mm_packus_epi16(packed, packed));
    }
    if (bits & 1) *(i32 *)(planes[4] + i / 8) = _mm256_movemask_epi8(_mm256_slli_epi16(bytes_of(first, second, bits & 14, 1), 7));
}

/* With the width known, a loop has no branches. These are the defaults' widths, for 2 to 128 clients. */
#define FOR_WIDTH(bits, call)                                                                        \
    switch (bits) {                                                                                  \
        case 17: call(17); break; case 18: call(18); break; case 19: call(19); break;                \
        case 20: call(20); break; case 21: call(21); break; case 22: call(22); break;                \
        case 23: call(23); break; default: call(bits);                                               \
    }

AVX2 static inline void pack_avx2(const u32 *tile, int bits, size length, size at, u8 *packed) {
    u8 *planes[5];
    find_planes(packed, bits, length, at, planes);
#define PACK(width) for (size i = 0; i < ROW; i += 32) pack_32(tile, width, planes, i)
    FOR_WIDTH(bits, PACK);
}

AVX2 static inline void unpack_avx2(const u8 *packed, int bits, size length, size at, u32 *tile) {
    u8 *planes[5];
    find_planes(packed, bits, length, at, planes);
#define UNPACK(width) \
    for (size i = 0; i < ROW; i += 8) STORE(tile + i, _mm256_add_epi32(LOAD(tile + i), unpack_8(planes, width, i)))
    FOR_WIDTH(bits, UNPACK);
}
#else
#define BY_HAND(n, call) 0
#endif
