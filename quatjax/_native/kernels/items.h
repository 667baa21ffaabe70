// Moves small items between memory, where each lies whole, and lanes, with one item in each.
#pragma once

#include <algorithm>
#include <type_traits>

#include "simd/lanes.h"

namespace quatjax {

// Four numbers each of as many items as one register's shuffles can transpose.
template <class T>
struct Quads {
  static constexpr int kItems = 4;
  std::conditional_t<sizeof(T) == 8, Double4, Float4> rows[4];

  QJ_INLINE void load(const T* p, int stride) {
    QJ_UNROLL for (int k = 0; k < 4; ++k) std::memcpy(rows + k, p + k * stride, sizeof *rows);
    transpose(rows);
  }
  QJ_INLINE void store(T* p, int stride) {
    transpose(rows);
    QJ_UNROLL for (int k = 0; k < 4; ++k) std::memcpy(p + k * stride, rows + k, sizeof *rows);
  }
};

#if defined(__AVX2__)
template <>
struct Quads<float> {
  static constexpr int kItems = 8;
  Vector<float, 8> rows[4];

  QJ_INLINE void load(const float* p, int stride) {
    QJ_UNROLL for (int k = 0; k < 4; ++k) { rows[k] = _mm256_loadu2_m128(p + (k + 4) * stride, p + k * stride); }
    transpose_halves();
  }
  QJ_INLINE void store(float* p, int stride) {
    transpose_halves();
    QJ_UNROLL for (int k = 0; k < 4; ++k) { _mm256_storeu2_m128(p + (k + 4) * stride, p + k * stride, rows[k]); }
  }
  QJ_INLINE void transpose_halves() {
    const __m256 a = _mm256_unpacklo_ps(rows[0], rows[1]), b = _mm256_unpackhi_ps(rows[0], rows[1]);
    const __m256 c = _mm256_unpacklo_ps(rows[2], rows[3]), d = _mm256_unpackhi_ps(rows[2], rows[3]);
    rows[0] = _mm256_shuffle_ps(a, c, 0x44), rows[1] = _mm256_shuffle_ps(a, c, 0xee);
    rows[2] = _mm256_shuffle_ps(b, d, 0x44), rows[3] = _mm256_shuffle_ps(b, d, 0xee);
  }
};
#endif

// Reads a full block of adjacent matrices, each transposed.
template <class T, int D>
QJ_INLINE void load_transposed(const T* matrices, Lanes<T> (&out)[D][D]) {
  constexpr int kSize = D * D;
  QJ_UNROLL for (int lane = 0; lane < Lanes<T>::kCount; lane += Quads<T>::kItems) {
    QJ_UNROLL for (int next = 0; next < kSize; next += 4) {
      const int start = std::min(next, kSize - 4);
      Quads<T> quads;
      quads.load(matrices + lane * kSize + start, kSize);
      QJ_UNROLL for (int i = next; i < start + 4; ++i) {
        std::memcpy(&out[i % D][i / D][lane], quads.rows + i - start, sizeof *quads.rows);
      }
    }
  }
}

// Writes the first `count` lanes of `Size` numbers as items `first`, `first + 1`, ...
template <class T, int Size, class F>
void store_items(void* result, int64_t first, int count, const F* lanes) {
  if (!result) return;
  T* out = static_cast<T*>(result) + first * Size;
  int lane = 0;
  if constexpr (std::is_floating_point_v<T> && (Size == 1 || Size >= 4)) {
    constexpr int kItems = Quads<T>::kItems;
    for (; lane + kItems <= std::min(count, F::kCount); lane += kItems) {
      Quads<T> quads;
      auto fill = [&](int row, int i) QJ_LAMBDA {
        if constexpr (sizeof(T) == sizeof(typename F::Scalar)) {
          std::memcpy(quads.rows + row, lanes[i].at(lane), sizeof *quads.rows);
        } else if constexpr (kItems == 4) {
          quads.rows[row] = narrowed(load4(lanes[i].at(lane)));
        } else {
          const auto values = load_vector<Vector<double, kItems>>(lanes[i].at(lane));
          quads.rows[row] = __builtin_convertvector(values, Vector<T, kItems>);
        }
      };
      if constexpr (Size == 1) fill(0, 0), std::memcpy(out + lane, quads.rows, sizeof *quads.rows);
      QJ_UNROLL for (int i = 0; i + 4 <= Size; i += 4) {
        QJ_UNROLL for (int k = 0; k < 4; ++k) fill(k, i + k);
        quads.store(out + lane * Size + i, Size);
      }
      QJ_UNROLL for (int k = lane; Size > 1 && Size % 4 && k < lane + kItems; ++k) {
        QJ_UNROLL for (int i = Size / 4 * 4; i < Size; ++i) out[k * Size + i] = T(lanes[i][k]);
      }
    }
  }
  for (; lane < count; ++lane) {
    QJ_UNROLL for (int i = 0; i < Size; ++i) out[lane * Size + i] = T(lanes[i][lane]);
  }
}

}  // namespace quatjax
