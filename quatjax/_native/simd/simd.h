// Picks the build's instruction set, and adds the operations that are the same for all.
#pragma once

#if defined(__AVX512F__)
#include "simd/avx512.h"
#elif defined(__AVX2__)
#include "simd/avx2.h"
#else
#include "simd/portable.h"
#endif

namespace quatjax {

// Far enough ahead to cover the latency of memory and the solve of a block, in bytes.
constexpr uintptr_t kPrefetchDistance = 3072;

QJ_INLINE void prefetch(const void* p, uintptr_t further = 0) {
  const uintptr_t address = reinterpret_cast<uintptr_t>(p) + kPrefetchDistance + further;
  __builtin_prefetch(reinterpret_cast<void*>(address));
}

// 0 for a finite number and NaN for any other. Adding it passes bad input on to a result.
template <class V>
QJ_INLINE V nan_unless_finite(const V& v) {
  return 0 * v;
}

QJ_INLINE Double4 magnitude(Double4 v) { return select(v < 0, -v, v); }

template <int I>
QJ_INLINE Double4 lane_in_all(Double4 v) {
  return shuffled<I, I, I, I>(v, v);
}

// Writes the first `Count` numbers.
template <int Count, class T>
QJ_INLINE void store_first(T* p, Double4 v) {
  if constexpr (sizeof(T) == 4) {
    const Float4 narrow = narrowed(v);
    std::memcpy(p, &narrow, Count * sizeof(T));
  } else {
    std::memcpy(p, &v, Count * sizeof(T));
  }
}

QJ_INLINE Double4 swap_pairs(Double4 v) { return shuffled<1, 0, 3, 2>(v, v); }
QJ_INLINE Double4 swap_halves(Double4 v) { return shuffled<2, 3, 0, 1>(v, v); }

// Whether a comparison of vectors holds in any lane.
template <class Bits>
QJ_INLINE bool any(Bits bits) {
#if defined(__AVX512F__)
  if constexpr (sizeof bits == 64) return _mm512_test_epi32_mask((__m512i)bits, (__m512i)bits);
#endif
  auto merged = bits[0];
  QJ_UNROLL for (size_t i = 1; i < sizeof bits / sizeof merged; ++i) merged |= bits[i];
  return merged;
}

template <class T, int Count>
QJ_INLINE T sum_of_lanes(Vector<T, Count> v) {
  if constexpr (Count == 2) {
    return v[0] + v[1];
  } else {
    Vector<T, Count / 2> halves[2];
    std::memcpy(halves, &v, sizeof v);
    return sum_of_lanes<T, Count / 2>(halves[0] + halves[1]);
  }
}

template <int Count, class V>
QJ_INLINE Vector<double, Count> widened(V v) {
  // GCC would convert a wide vector in two halves.
#if defined(__AVX512F__)
  if constexpr (sizeof v == 32 && Count == 8) return _mm512_cvtps_pd(v);
#elif defined(__AVX2__)
  if constexpr (sizeof v == 16 && Count == 4) return _mm256_cvtps_pd(v);
#endif
  return __builtin_convertvector(v, Vector<double, Count>);
}

template <int Count = 4>
QJ_INLINE double sum_first(Double4 v) {
  return (v[0] + v[1]) + (Count == 4 ? v[2] + v[3] : Count == 3 ? v[2] : 0.0);
}

QJ_INLINE Double4 load4(const double* p) { return kVectorBytes == 16 ? load_pairs(p, p + 2) : load_vector<Double4>(p); }

// Reads exactly `Count` numbers, for the end of a buffer.
template <int Count, class T>
QJ_INLINE Double4 load_exactly(const T* p) {
  if constexpr (Count == 4) return load4(p);
  if constexpr (Count == 3 && sizeof(T) == 4) return load3(p);
  if constexpr (Count == 3) return Double4{p[0], p[1], p[2], 0};
  return Double4{p[0], p[1], 0, 0};
}

// Reads four 3D points into one vector for each coordinate.
QJ_INLINE void load_coordinates(const double* p, Double4 (&out)[3]) {
  const Double4 xy = load_pairs(p, p + 6), zx = load_pairs(p + 2, p + 8);
  const Double4 yz = load_pairs(p + 4, p + 10);
  out[0] = shuffled<0, 5, 2, 7>(xy, zx);
  out[1] = shuffled<1, 4, 3, 6>(xy, yz);
  out[2] = shuffled<0, 5, 2, 7>(zx, yz);
}

QJ_INLINE void transpose(Float4 (&v)[4]) {
  auto a = QJ_SHUFFLE(v[0], v[1], 0, 4, 1, 5), b = QJ_SHUFFLE(v[0], v[1], 2, 6, 3, 7);
  auto c = QJ_SHUFFLE(v[2], v[3], 0, 4, 1, 5), d = QJ_SHUFFLE(v[2], v[3], 2, 6, 3, 7);
  v[0] = QJ_SHUFFLE(a, c, 0, 1, 4, 5);
  v[1] = QJ_SHUFFLE(a, c, 2, 3, 6, 7);
  v[2] = QJ_SHUFFLE(b, d, 0, 1, 4, 5);
  v[3] = QJ_SHUFFLE(b, d, 2, 3, 6, 7);
}

QJ_INLINE void transpose(Double4 (&v)[4]) {
  Double4 a = shuffled<0, 4, 2, 6>(v[0], v[1]), b = shuffled<1, 5, 3, 7>(v[0], v[1]);
  Double4 c = shuffled<0, 4, 2, 6>(v[2], v[3]), d = shuffled<1, 5, 3, 7>(v[2], v[3]);
  v[0] = shuffled<0, 1, 4, 5>(a, c);
  v[1] = shuffled<0, 1, 4, 5>(b, d);
  v[2] = shuffled<2, 3, 6, 7>(a, c);
  v[3] = shuffled<2, 3, 6, 7>(b, d);
}

}  // namespace quatjax
