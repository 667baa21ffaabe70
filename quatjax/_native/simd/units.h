// Turns runs of numbers, one run for each lane, into one vector for each number, and back.
//
// A unit is 128 bits of a run. Units are loaded straight into their place in a vector, so that only
// cheap shuffles within 128 bits are left.
#pragma once

#include <utility>

#include "simd/simd.h"

namespace quatjax {

template <class T>
class Units {
 public:
  static constexpr int kSize = 16 / sizeof(T), kLanes = kVectorBytes / sizeof(T);
  using V = Vector<T, kLanes>;

  // Reads exactly `Count` numbers from `at` bytes behind each lane's address.
  template <int Count = kSize>
  static QJ_INLINE void load(const char* const* lanes, int64_t at, V (&out)[kSize]) {
    QJ_UNROLL for (int j = 0; j < kSize; ++j) {
      Float4 units[kPerVector];
      QJ_UNROLL for (int g = 0; g < kPerVector; ++g) {
        units[g] = first_of_unit<Count * sizeof(T) / 4>(lanes[g * kSize + j] + at);
      }
      out[j] = (V)joined(units);
    }
    transpose(out);
  }

  // Where lanes share an address, the lowest one wins.
  template <int Count = kSize>
  static QJ_INLINE void store(char* const* lanes, int64_t at, V (&values)[kSize]) {
    transpose(values);
    Float4 units[kSize][kPerVector];
    QJ_UNROLL for (int j = 0; j < kSize; ++j) split((Bytes)values[j], units[j]);
    QJ_UNROLL for (int lane = kLanes - 1; lane >= 0; --lane) {
      store_first_of_unit<Count * sizeof(T) / 4>(lanes[lane] + at, units[lane % kSize][lane / kSize]);
    }
  }

 private:
  static constexpr int kPerVector = kVectorBytes / 16;
  using Bytes = Vector<float, kVectorBytes / 4>;

  template <int Floats>
  static QJ_INLINE Float4 first_of_unit(const char* p) {
    if constexpr (Floats == 4) return load_vector<Float4>(p);
#if defined(__AVX512F__)
    return _mm_maskz_loadu_ps((1 << Floats) - 1, p);
#else
    Float4 unit = (Float4)Vector<double, 2>{load_vector<double>(p), 0};
    if constexpr (Floats == 3) unit[2] = load_vector<float>(p + 8);
    return unit;
#endif
  }

  template <int Floats>
  static QJ_INLINE void store_first_of_unit(char* p, Float4 unit) {
    const double pair = ((Vector<double, 2>)unit)[0];
    const float third = unit[2];
    Floats == 4 ? std::memcpy(p, &unit, 16) : std::memcpy(p, &pair, 8);
    if constexpr (Floats == 3) std::memcpy(p + 8, &third, 4);
  }

  static QJ_INLINE Bytes joined(const Float4 (&units)[kPerVector]) {
#if defined(__AVX512F__)
    const __m512 low = _mm512_insertf32x4(_mm512_castps128_ps512(units[0]), units[1], 1);
    return _mm512_insertf32x4(_mm512_insertf32x4(low, units[2], 2), units[3], 3);
#elif defined(__AVX2__)
    return _mm256_set_m128(units[1], units[0]);
#else
    return units[0];
#endif
  }

  static QJ_INLINE void split(Bytes v, Float4 (&units)[kPerVector]) {
#if defined(__AVX512F__)
    units[0] = _mm512_castps512_ps128(v), units[1] = _mm512_extractf32x4_ps(v, 1);
    units[2] = _mm512_extractf32x4_ps(v, 2), units[3] = _mm512_extractf32x4_ps(v, 3);
#elif defined(__AVX2__)
    units[0] = _mm256_castps256_ps128(v), units[1] = _mm256_extractf128_ps(v, 1);
#else
    units[0] = v;
#endif
  }

  // In each unit, the lower or upper halves of `a` and `b` in turns of `Run` numbers.
  template <int Half, int Run, int... I>
  static QJ_INLINE V interleaved(V a, V b, std::integer_sequence<int, I...>) {
    return QJ_SHUFFLE(
        a, b, (I / Run % 2 * kLanes + I / kSize * kSize + Half * kSize / 2 + I % kSize / (2 * Run) + I % Run)...);
  }

  template <int Run>
  static QJ_INLINE void interleave(V a, V b, V& low, V& high) {
    constexpr auto kAll = std::make_integer_sequence<int, kLanes>();
    low = interleaved<0, Run>(a, b, kAll), high = interleaved<1, Run>(a, b, kAll);
  }

  static QJ_INLINE void transpose(V (&v)[kSize]) {
    if constexpr (kSize == 2) {
      interleave<1>(v[0], v[1], v[0], v[1]);
    } else {
      V a, b, c, d;
      interleave<1>(v[0], v[1], a, b), interleave<1>(v[2], v[3], c, d);
      interleave<2>(a, c, v[0], v[1]), interleave<2>(b, d, v[2], v[3]);
    }
  }
};

}  // namespace quatjax
