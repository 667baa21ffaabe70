// The loops over an item's points. One point fills one vector, so no loop needs a shuffle to
// separate x, y and z, and short items cost no more per point than long ones. Below 4D the spare
// lanes hold the next point's coordinates; no result reads them.
#pragma once

#include "kernels/call.h"
#include "simd/simd.h"

namespace quatjax {

// The option `scale` has this value for the ratio of the radii, as in _modes/points/fit.py.
constexpr int64_t kSymmetricScale = 2;

constexpr int kMobile = kFitPoints.operand("mobile"), kTarget = kFitPoints.operand("target"),
              kWeights = kFitPoints.operand("weights"), kMask = kFitPoints.operand("mask");

// How far sums about an origin may exceed those about the centroid before too many digits cancel.
template <class T>
constexpr double kMostCancellation = sizeof(T) == 8 ? 4 : 128;

template <class T, class Leaf>
QJ_INLINE auto sum_points(int64_t length, const Threads* threads, const Leaf& leaf) {
  return length <= kLeafSize<T> ? leaf(0, length) : sum_long<T>(length, threads, leaf);
}

// Weighted sums of the mobile points x and the target points y, each taken from an origin.
template <int D>
struct PointSums {
  Double4 x, xx, y, yy;
  Double4 xy[D];  // xy[j][i] sums x[i] * y[j]
  double weight;

  QJ_INLINE void operator+=(const PointSums& other) {
    x += other.x, xx += other.xx, y += other.y, yy += other.yy, weight += other.weight;
    QJ_UNROLL for (int j = 0; j < D; ++j) xy[j] += other.xy[j];
  }
};

struct Origins {
  Double4 x = {}, y = {};
};

struct Residuals {
  double squares, weight;
  void operator+=(const Residuals& other) { squares += other.squares, weight += other.weight; }
};

// One mobile set and its target, as the caller stores them.
template <class T, int D>
struct PointPair {
  const T *mobile, *target, *weights;
  const uint8_t* mask;
  int64_t length;

  QJ_INLINE PointPair(const Call& call, int64_t item)
      : mobile(call.operands[kMobile].item<T>(item)),
        target(call.operands[kTarget].item<T>(item)),
        weights(call.operands[kWeights].item<T>(item)),
        mask(call.operands[kMask].item<uint8_t>(item)),
        length(call.points_in(item)) {
    // An empty segment is a bad item, and so stands in as one point that is not a number.
    static constexpr T kNoPoint[4] = {kNaN, kNaN, kNaN, kNaN};
    if (!length) mobile = target = kNoPoint, weights = nullptr, mask = nullptr, length = 1;
  }

  bool counts(int64_t k) const { return (!mask || mask[k]) && (!weights || weights[k] != 0); }

  // A pair of the item's own points: near the centroids, and equal to them for coincident points.
  QJ_INLINE Origins pivots() const {
    for (int64_t k = 0; k < length; ++k) {
      if (counts(k)) return {load_exactly<D>(mobile + k * D), load_exactly<D>(target + k * D)};
    }
    return {};
  }

  // Calls body(x, y, weigh) for each point and returns the total weight, NaN if one is negative.
  // A masked-out point arrives as zeros, and weigh(v) multiplies v by the point's weight.
  template <bool Weighted, bool Masked, class Body>
  QJ_INLINE double visit(int64_t begin, int64_t end, Origins from, const Body& body) const {
    Double4 total = {};
    Bits4 negative = {};
    int64_t kept = Masked ? 0 : end - begin;
    auto point = [&](int64_t k, Double4 x, Double4 y) QJ_LAMBDA {
      Double4 w = Weighted ? splat(weights[k]) : Double4{};
      x -= from.x, y -= from.y;
      if constexpr (Masked) {
        const Bits4 bits = mask_bits(mask[k]);
        x = keep(x, bits), y = keep(y, bits), w = keep(w, bits), kept += mask[k] != 0;
      }
      if constexpr (Weighted) total += w, negative = negative | bits_of(w + 0.0);
      body(x, y, [&](Double4 v) QJ_LAMBDA { return Weighted ? w * v : v; });
    };
    for (int64_t k = begin; k < end - 1; ++k) {
      prefetch(mobile + k * D), prefetch(target + k * D);
      point(k, load4(mobile + k * D), load4(target + k * D));
    }
    const int64_t last = end - 1;
    point(last, load_exactly<D>(mobile + last * D), load_exactly<D>(target + last * D));
    return !Weighted ? kept : negative[0] < 0 ? kNaN : total[0];
  }

  template <class Body>
  QJ_INLINE double visit(int64_t begin, int64_t end, Origins from, const Body& body) const {
    if (weights && mask) return visit<true, true>(begin, end, from, body);
    if (weights) return visit<true, false>(begin, end, from, body);
    if (mask) return visit<false, true>(begin, end, from, body);
    return visit<false, false>(begin, end, from, body);
  }

  QJ_INLINE PointSums<D> sums(Origins from, const Threads* threads) const {
    return sum_points<T>(length, threads, [&](int64_t begin, int64_t end) QJ_LAMBDA {
      // Three swaps bring every y[j] beside every x[i]; they are cheaper than broadcasts.
      Double4 sx = {}, sxx = {}, sy = {}, syy = {}, p0 = {}, p1 = {}, p2 = {}, p3 = {};
      PointSums<D> out;
      out.weight = visit(begin, end, from, [&](Double4 x, Double4 y, auto weigh) QJ_LAMBDA {
        const Double4 wx = weigh(x), wy = weigh(y), swapped = swap_pairs(y);
        sx += wx, sxx += wx * x, sy += wy, syy += wy * y, p0 += wx * y, p1 += wx * swapped;
        if constexpr (D > 2) p2 += swap_halves(wx) * y, p3 += swap_halves(wx) * swapped;
      });
      out.x = sx, out.xx = sxx, out.y = sy, out.yy = syy;
      // Lane i of products[k] holds x[i] * y[i ^ k].
      const Double4 products[4] = {p0, p1, swap_halves(p2), swap_halves(p3)};
      QJ_UNROLL for (int j = 0; j < D; ++j) {
        out.xy[j] = Double4{products[j][0], products[j ^ 1][1], products[j ^ 2][2], products[j ^ 3][3]};
      }
      return out;
    });
  }

  // The squares of y - (matrix * x + shift), with x and y taken from their origins.
  Residuals residuals(Origins from, const double (&matrix)[D][D], Double4 shift, const Threads* threads) const {
    Double4 diagonals[4] = {};
    for (int i = 0; i < D * D; ++i) diagonals[(i / D) ^ (i % D)][i / D] = matrix[i / D][i % D];
    // Moving the shift into the origin would round it away far from 0.
    return sum_points<T>(length, threads, [&](int64_t begin, int64_t end) {
      const Bits4 used = Double4{0, 1, 2, 3} < double(D);
      Double4 squares = {};
      const uint8_t* kept = mask ? mask + begin : nullptr;
      auto add = [&](Double4 x, Double4 y, auto weigh) QJ_LAMBDA {
        x = keep(x, used);
        const Double4 far = swap_halves(x);
        const Double4 r = y - (diagonals[0] * x + diagonals[1] * swap_pairs(x)) -
                          (diagonals[2] * far + diagonals[3] * swap_pairs(far)) -
                          (kept && !*kept++ ? Double4{} : shift);
        squares += weigh(r) * r;
      };
      const double weight = visit(begin, end, from, add);
      return Residuals{sum_first<D>(squares), weight};
    });
  }
};

}  // namespace quatjax
