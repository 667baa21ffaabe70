// The operations of portable.h and pairs.h with AVX2.
#pragma once

#include <immintrin.h>

#include "simd/types.h"

namespace quatjax {

#if !defined(__AVX512F__)
constexpr int kVectorBytes = 32;
constexpr bool kAvx512 = false;
#endif

using Double4 = Vector<double, 4>;
using Bits4 = decltype(Double4{} < Double4{});
using Floats = Vector<float, 8>;

QJ_INLINE Double4 splat(double x) { return Double4{x, x, x, x}; }
QJ_INLINE Bits4 bits_of(Double4 v) { return (Bits4)v; }
QJ_INLINE Double4 keep(Double4 v, Bits4 bits) { return (Double4)((Bits4)v & bits); }
QJ_INLINE Double4 select(Bits4 bits, Double4 a, Double4 b) { return bits ? a : b; }
QJ_INLINE Double4 widened(Float4 v) { return _mm256_cvtps_pd(v); }
QJ_INLINE Float4 narrowed(Double4 v) { return _mm256_cvtpd_ps(v); }

template <int I, int J, int K, int L>
QJ_INLINE Double4 shuffled(Double4 a, Double4 b) {
  return QJ_SHUFFLE(a, b, I, J, K, L);
}

QJ_INLINE Floats load_quads(const float* p, int stride) { return _mm256_loadu2_m128(p + stride, p); }
QJ_INLINE void store_quads(float* p, int stride, Floats v) { _mm256_storeu2_m128(p + stride, p, v); }

template <int I, int J, int K, int L>
QJ_INLINE Floats shuffled_quads(Floats a, Floats b) {
  return _mm256_shuffle_ps(a, b, I | J << 2 | K << 4 | L << 6);
}

QJ_INLINE Double4 vector_sqrt(Double4 v) { return _mm256_sqrt_pd(v); }
QJ_INLINE Vector<float, 8> vector_sqrt(Vector<float, 8> v) { return _mm256_sqrt_ps(v); }

QJ_INLINE Double4 splat(float x) { return _mm256_cvtps_pd(_mm_set1_ps(x)); }
QJ_INLINE Double4 with_last_one(Double4 v) { return _mm256_blend_pd(v, splat(1.0), 8); }

// Without a branch, because a mask is hard to predict.
QJ_INLINE Bits4 mask_bits(uint8_t flag) { return ~(Bits4)_mm256_cmpeq_epi8(_mm256_set1_epi8(flag), __m256i{}); }

QJ_INLINE Double4 load4(const float* p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }

QJ_INLINE Double4 load3(const float* p) {
  return _mm256_cvtps_pd(_mm_movelh_ps(_mm_castsi128_ps(_mm_loadu_si64(p)), _mm_set_ss(p[2])));
}

QJ_INLINE Double4 load_pairs(const double* low, const double* high) { return _mm256_loadu2_m128d(high, low); }

QJ_INLINE bool any(Bits4 bits) { return _mm256_movemask_ps((__m256)bits); }
QJ_INLINE bool any(Vector<int32_t, 8> bits) { return _mm256_movemask_ps((__m256)bits); }

}  // namespace quatjax
