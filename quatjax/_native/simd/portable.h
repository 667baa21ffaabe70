// The operations that differ between instruction sets, for any CPU: 128-bit vectors, with NEON or
// SSE2 where the compiler would not find the right instruction by itself.
#pragma once

#include "simd/pairs.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

namespace quatjax {

constexpr int kVectorBytes = 16;
constexpr bool kAvx512 = false;

// The vector of triples.h.
using Floats = Float4;

#if defined(__aarch64__)

QJ_INLINE Double2 vector_sqrt(Double2 v) { return vsqrtq_f64(v); }
QJ_INLINE Float4 vector_sqrt(Float4 v) { return vsqrtq_f32(v); }
QJ_INLINE Double4 widened(Float4 v) { return {vcvt_f64_f32(vget_low_f32(v)), vcvt_high_f64_f32(v)}; }
QJ_INLINE Float4 narrowed(Double4 v) { return vcvt_high_f32_f64(vcvt_f32_f64(v.low), v.high); }
QJ_INLINE Double4 load4(const float* p) { return widened(vld1q_f32(p)); }

#elif defined(__SSE2__)

QJ_INLINE Double2 vector_sqrt(Double2 v) { return _mm_sqrt_pd(v); }
QJ_INLINE Float4 vector_sqrt(Float4 v) { return _mm_sqrt_ps(v); }
QJ_INLINE Double4 widened(Float4 v) { return {_mm_cvtps_pd(v), _mm_cvtps_pd(_mm_movehl_ps(v, v))}; }
QJ_INLINE Float4 narrowed(Double4 v) { return _mm_movelh_ps(_mm_cvtpd_ps(v.low), _mm_cvtpd_ps(v.high)); }

QJ_INLINE Double4 load4(const float* p) {
  auto two = [](const float* at) QJ_LAMBDA { return _mm_cvtps_pd(_mm_castsi128_ps(_mm_loadu_si64(at))); };
  return {two(p), two(p + 2)};
}

#else

template <class V>
QJ_INLINE V vector_sqrt(V v) {
  for (size_t i = 0; i < sizeof(V) / sizeof(v[0]); ++i) v[i] = std::sqrt(v[i]);
  return v;
}
QJ_INLINE Double4 widened(Float4 v) { return {v[0], v[1], v[2], v[3]}; }
QJ_INLINE Float4 narrowed(Double4 v) { return Float4{float(v[0]), float(v[1]), float(v[2]), float(v[3])}; }
QJ_INLINE Double4 load4(const float* p) { return {p[0], p[1], p[2], p[3]}; }

#endif

QJ_INLINE Double4 vector_sqrt(Double4 v) { return {vector_sqrt(v.low), vector_sqrt(v.high)}; }
QJ_INLINE Double4 splat(float x) { return splat(double(x)); }
QJ_INLINE Double4 with_last_one(Double4 v) { return shuffled<0, 1, 2, 7>(v, splat(1.0)); }
QJ_INLINE Double4 load3(const float* p) { return {p[0], p[1], p[2], 0}; }

QJ_INLINE Bits4 mask_bits(uint8_t flag) {
  const Bits2 half = Bits2{} - (flag != 0);
  return {half, half};
}

QJ_INLINE bool any(Bits4 bits) {
  const Bits2 merged = bits.low | bits.high;
  return merged[0] | merged[1];
}

// Two numbers from each of two places.
QJ_INLINE Double4 load_pairs(const double* low, const double* high) {
  return {load_vector<Double2>(low), load_vector<Double2>(high)};
}

// Four numbers for each 128 bits, which lie `stride` numbers apart.
QJ_INLINE Floats load_quads(const float* p, int) { return load_vector<Floats>(p); }
QJ_INLINE void store_quads(float* p, int, Floats v) { std::memcpy(p, &v, sizeof v); }

// In each 128 bits, two numbers of `a` and two of `b`.
template <int I, int J, int K, int L>
QJ_INLINE Floats shuffled_quads(Floats a, Floats b) {
  return QJ_SHUFFLE(a, b, I, J, 4 + K, 4 + L);
}

}  // namespace quatjax
