// Sums over float32 points in 3D, in float32 and at a register's width. They are for gradients, and
// keep fewer digits than a fit needs.
#pragma once

#include <algorithm>

#include "simd/triples.h"

namespace quatjax {

// The sums over the lanes of four vectors.
QJ_INLINE Double4 totals(Floats a, Floats b, Floats c, Floats d) {
  const Floats ab = shuffled_quads<0, 1, 0, 1>(a, b) + shuffled_quads<2, 3, 2, 3>(a, b);
  const Floats cd = shuffled_quads<0, 1, 0, 1>(c, d) + shuffled_quads<2, 3, 2, 3>(c, d);
  const Floats all = shuffled_quads<0, 2, 0, 2>(ab, cd) + shuffled_quads<1, 3, 1, 3>(ab, cd);
  Float4 sum = {all[0], all[1], all[2], all[3]};
  QJ_UNROLL for (int i = 4; i < Triples::kCount; i += 4) sum += Float4{all[i], all[i + 1], all[i + 2], all[i + 3]};
  return widened(sum);
}

// With a and b taken from their origins.
struct TripleSums {
  Double4 b;      // and last, the squares of b
  Double4 ab[3];  // ab[j][i] sums a[i] * b[j]; the last lane sums a[j]
};

// For at least Triples::kCount points.
QJ_INLINE TripleSums sum_triples(const float* a, Double4 a_origin, const float* b, Double4 b_origin, int64_t length) {
  constexpr int kCount = Triples::kCount, kRun = 32 * kCount;
  using Bits = decltype(Floats{} < Floats{});
  const Triples from_a = Triples::all(a_origin), from_b = Triples::all(b_origin);
  TripleSums out = {Double4{}, {Double4{}, Double4{}, Double4{}}};
  for (int64_t k = 0; k < length;) {
    Triples sum_a = {}, sum_b = {}, products[3] = {};
    Floats squares = {};
    auto add = [&](const Triples& x, const Triples& y) QJ_LAMBDA {
      QJ_UNROLL for (int j = 0; j < 3; ++j) {
        sum_a.axis[j] += x.axis[j], sum_b.axis[j] += y.axis[j], squares += y.axis[j] * y.axis[j];
        products[j].add(x, y.axis[j]);
      }
    };
    const int64_t end = std::min(k + kRun, length);
    for (; k + kCount <= end; k += kCount) {
      QJ_UNROLL for (int byte = 0; byte < 12 * kCount; byte += 64) prefetch(a + 3 * k, byte), prefetch(b + 3 * k, byte);
      add(Triples::load(a + 3 * k) - from_a, Triples::load(b + 3 * k) - from_b);
    }
    if (k < end) {
      // The last points again, without those that are already in the sums.
      Bits is_new;
      QJ_UNROLL for (int i = 0; i < kCount; ++i) is_new[i] = i;
      is_new = is_new >= int(kCount - (end - k));
      Triples x = Triples::load(a + 3 * (end - kCount)) - from_a;
      Triples y = Triples::load(b + 3 * (end - kCount)) - from_b;
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        x.axis[i] = (Floats)((Bits)x.axis[i] & is_new), y.axis[i] = (Floats)((Bits)y.axis[i] & is_new);
      }
      add(x, y), k = end;
    }
    out.b += totals(sum_b.axis[0], sum_b.axis[1], sum_b.axis[2], squares);
    QJ_UNROLL for (int j = 0; j < 3; ++j) {
      out.ab[j] += totals(products[j].axis[0], products[j].axis[1], products[j].axis[2], sum_a.axis[j]);
    }
  }
  return out;
}

}  // namespace quatjax
