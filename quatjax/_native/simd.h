// Vector types on the compiler's generic vector extension, so one source serves every CPU.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

// Forced inlining would make a build for a debugger or a sanitizer take minutes.
#if defined(__OPTIMIZE__)
#define QJ_LAMBDA __attribute__((always_inline))
#else
#define QJ_LAMBDA
#endif
#define QJ_INLINE inline QJ_LAMBDA
#define QJ_UNROLL _Pragma("GCC unroll 16")

// Overridable, so that the 512-bit layout can be tested on a CPU without it.
#ifndef QJ_VECTOR_BYTES
#if defined(__AVX512F__)
#define QJ_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define QJ_VECTOR_BYTES 32
#else
#define QJ_VECTOR_BYTES 16
#endif
#endif

#if defined(__clang__)
#define QJ_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define QJ_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

namespace quatjax {

template <class T, int Count>
struct VectorOf {
  typedef T type __attribute__((vector_size(Count * sizeof(T))));
};
template <class T, int Count>
using Vector = typename VectorOf<T, Count>::type;

using Double4 = Vector<double, 4>;
using Bits4 = decltype(Double4{} < Double4{});

// Far enough ahead to cover the latency of memory and the solve of a block, in bytes.
constexpr uintptr_t kPrefetchDistance = 3072;

QJ_INLINE void prefetch(const void* p, uintptr_t further = 0) {
  const uintptr_t address = reinterpret_cast<uintptr_t>(p) + kPrefetchDistance + further;
  __builtin_prefetch(reinterpret_cast<void*>(address));
}

#if defined(__AVX512F__)
constexpr bool kAvx512 = true;
#else
constexpr bool kAvx512 = false;
#endif

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class V>
QJ_INLINE V vector_sqrt(V v) {
  constexpr bool kDouble = sizeof(v[0]) == 8;
#if defined(__AVX512F__)
  if constexpr (sizeof(V) == 64 && kDouble) return _mm512_sqrt_pd(v);
  if constexpr (sizeof(V) == 64 && !kDouble) return _mm512_sqrt_ps(v);
#endif
#if defined(__AVX2__)
  if constexpr (sizeof(V) == 32 && kDouble) return _mm256_sqrt_pd(v);
  if constexpr (sizeof(V) == 32 && !kDouble) return _mm256_sqrt_ps(v);
#endif
#if defined(__SSE2__)
  if constexpr (sizeof(V) == 16 && kDouble) return _mm_sqrt_pd(v);
  if constexpr (sizeof(V) == 16 && !kDouble) return _mm_sqrt_ps(v);
#endif
  for (size_t i = 0; i < sizeof(V) / (kDouble ? 8 : 4); ++i) v[i] = std::sqrt(v[i]);
  return v;
}

QJ_INLINE Double4 splat(double x) { return Double4{x, x, x, x}; }
QJ_INLINE Double4 keep(Double4 v, Bits4 bits) { return (Double4)((Bits4)v & bits); }
QJ_INLINE Double4 swap_pairs(Double4 v) { return QJ_SHUFFLE(v, v, 1, 0, 3, 2); }
QJ_INLINE Double4 swap_halves(Double4 v) { return QJ_SHUFFLE(v, v, 2, 3, 0, 1); }

QJ_INLINE Double4 splat(float x) {
#if defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_set1_ps(x));
#else
  return splat(double(x));
#endif
}

QJ_INLINE Double4 with_last_one(Double4 v) {
#if defined(__AVX2__)
  return _mm256_blend_pd(v, splat(1.0), 8);
#else
  return Double4{v[0], v[1], v[2], 1};
#endif
}

// Without a branch, because a mask is hard to predict.
QJ_INLINE Bits4 mask_bits(uint8_t flag) {
#if defined(__AVX2__)
  return ~(Bits4)_mm256_cmpeq_epi8(_mm256_set1_epi8(flag), __m256i{});
#else
  return Bits4{} - (flag != 0);
#endif
}

// Whether a comparison of vectors holds in any lane.
template <class Bits>
QJ_INLINE bool any(Bits bits) {
#if defined(__AVX2__)
  if constexpr (sizeof(Bits) == 32) return _mm256_movemask_ps((__m256)bits);
#endif
  auto merged = bits[0];
  QJ_UNROLL for (size_t i = 1; i < sizeof bits / sizeof merged; ++i) merged |= bits[i];
  return merged;
}

template <int Count = 4>
QJ_INLINE double sum_first(Double4 v) {
  return (v[0] + v[1]) + (Count == 4 ? v[2] + v[3] : Count == 3 ? v[2] : 0.0);
}

QJ_INLINE Double4 load4(const double* p) {
  Double4 v;
  std::memcpy(&v, p, sizeof v);
  return v;
}

QJ_INLINE Double4 load4(const float* p) {
#if defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_loadu_ps(p));
#else
  return Double4{p[0], p[1], p[2], p[3]};
#endif
}

// Reads exactly `Count` numbers, for the end of a buffer.
template <int Count, class T>
QJ_INLINE Double4 load_exactly(const T* p) {
  if constexpr (Count == 4) return load4(p);
#if defined(__AVX2__)
  if constexpr (Count == 3 && sizeof(T) == 4) {
    return _mm256_cvtps_pd(_mm_movelh_ps(_mm_castsi128_ps(_mm_loadu_si64(p)), _mm_set_ss(p[2])));
  }
#endif
  if constexpr (Count == 3) return Double4{p[0], p[1], p[2], 0};
  return Double4{p[0], p[1], 0, 0};
}

QJ_INLINE void transpose(Vector<float, 4> (&v)[4]) {
  auto a = QJ_SHUFFLE(v[0], v[1], 0, 4, 1, 5), b = QJ_SHUFFLE(v[0], v[1], 2, 6, 3, 7);
  auto c = QJ_SHUFFLE(v[2], v[3], 0, 4, 1, 5), d = QJ_SHUFFLE(v[2], v[3], 2, 6, 3, 7);
  v[0] = QJ_SHUFFLE(a, c, 0, 1, 4, 5);
  v[1] = QJ_SHUFFLE(a, c, 2, 3, 6, 7);
  v[2] = QJ_SHUFFLE(b, d, 0, 1, 4, 5);
  v[3] = QJ_SHUFFLE(b, d, 2, 3, 6, 7);
}

QJ_INLINE void transpose(Double4 (&v)[4]) {
  Double4 a = QJ_SHUFFLE(v[0], v[1], 0, 4, 2, 6), b = QJ_SHUFFLE(v[0], v[1], 1, 5, 3, 7);
  Double4 c = QJ_SHUFFLE(v[2], v[3], 0, 4, 2, 6), d = QJ_SHUFFLE(v[2], v[3], 1, 5, 3, 7);
  v[0] = QJ_SHUFFLE(a, c, 0, 1, 4, 5);
  v[1] = QJ_SHUFFLE(b, d, 0, 1, 4, 5);
  v[2] = QJ_SHUFFLE(a, c, 2, 3, 6, 7);
  v[3] = QJ_SHUFFLE(b, d, 2, 3, 6, 7);
}

#define QJ_EACH_PART(Result, expression)                       \
  Result out;                                                  \
  QJ_UNROLL for (int k = 0; k < kParts; ++k) out.part[k] = expression; \
  return out

// One number for each item of a block. The solver is a long chain of dependent operations, so
// several registers go through it side by side to hide their latency.
template <class T>
struct Lanes {
  using Scalar = T;
  static constexpr int kWidth = QJ_VECTOR_BYTES / sizeof(T);
  static constexpr int kParts = 2;
  static constexpr int kCount = kParts * kWidth;
  using Part = Vector<T, kWidth>;

  struct Mask {
    decltype(Part{} < Part{}) part[kParts];
    bool operator[](int lane) const { return part[lane / kWidth][lane % kWidth]; }
    QJ_INLINE bool any() const {
      auto merged = part[0];
      QJ_UNROLL for (auto p : part) merged |= p;
      return quatjax::any(merged);
    }
  };

  Part part[kParts];

  Lanes() = default;
  QJ_INLINE Lanes(double x) { QJ_UNROLL for (auto& p : part) p = T(x) - Part{}; }
  const T* at(int lane) const { return reinterpret_cast<const T*>(part) + lane; }
  T& operator[](int lane) { return reinterpret_cast<T*>(part)[lane]; }
  T operator[](int lane) const { return reinterpret_cast<const T*>(part)[lane]; }

  using In = const Lanes&;
  friend QJ_INLINE Lanes operator+(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] + b.part[k]); }
  friend QJ_INLINE Lanes operator-(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] - b.part[k]); }
  friend QJ_INLINE Lanes operator*(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] * b.part[k]); }
  friend QJ_INLINE Lanes operator/(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] / b.part[k]); }
  friend QJ_INLINE Lanes operator-(In a) { QJ_EACH_PART(Lanes, -a.part[k]); }
  friend QJ_INLINE Mask operator<(In a, In b) { QJ_EACH_PART(Mask, a.part[k] < b.part[k]); }
  friend QJ_INLINE Mask operator<=(In a, In b) { QJ_EACH_PART(Mask, a.part[k] <= b.part[k]); }
  friend QJ_INLINE Lanes sqrt(In a) { QJ_EACH_PART(Lanes, vector_sqrt(a.part[k])); }
  friend QJ_INLINE Lanes abs(In a) {
    using Bits = decltype(Part{} < Part{});
    QJ_EACH_PART(Lanes, (Part)((Bits)a.part[k] & ~(Bits)(-Part{})));
  }
  // Both pass on a NaN in `a`.
  friend QJ_INLINE Lanes max(In a, In b) {
    QJ_EACH_PART(Lanes, a.part[k] < b.part[k] ? b.part[k] : a.part[k]);
  }
  friend QJ_INLINE Lanes min(In a, In b) {
    QJ_EACH_PART(Lanes, b.part[k] < a.part[k] ? b.part[k] : a.part[k]);
  }
  static QJ_INLINE Lanes where(const Mask& m, In a, In b) {
    QJ_EACH_PART(Lanes, m.part[k] ? a.part[k] : b.part[k]);
  }
};

}  // namespace quatjax
