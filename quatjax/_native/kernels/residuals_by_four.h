// The sum of square residuals for 3D float64 without a mask, four points at once.
#pragma once

#include "kernels/point_sums.h"

namespace quatjax {

// Sums squares(k), which gives those of the four points from k on. The item is in cache by now, so
// this is the time to fetch the one that starts at `upcoming`.
template <class Squares>
QJ_INLINE double sum_by_four(int64_t length, const double* upcoming, const Threads* threads,
                             const Squares& shared_squares) {
  auto leaf = [&](int64_t begin, int64_t end) {
    // A copy of its own lets the compiler keep the motion in registers.
    const Squares squares = shared_squares;
    Double4 sum = {};
    int64_t k = begin;
    for (; k + 4 <= end; k += 4) {
      // Half of it. The first sums fetch the rest, so that memory is busy in both loops.
      __builtin_prefetch(upcoming + 3 * k / 2, 0, 2);
      sum += squares(k);
    }
    // The last four points again, without those that are already in the sum.
    if (k < end) sum += keep(squares(end - 4), Double4{0, 1, 2, 3} > double(3 - (end - k)));
    return sum_first(sum);
  };
  // Squares do not cancel, so they can take longer runs than other sums.
  return length <= 4 * kLeafSize<double> ? leaf(0, length) : sum_long<double>(length, threads, leaf);
}

// The square lengths of y - matrix * (x - origin), for four points x.
class FourResiduals {
 public:
  QJ_INLINE FourResiduals(const double (&matrix)[3][3], Double4 origin) {
    QJ_UNROLL for (int i = 0; i < 9; ++i) matrix_[i / 3][i % 3] = splat(matrix[i / 3][i % 3]);
    QJ_UNROLL for (int i = 0; i < 3; ++i) origin_[i] = splat(origin[i]);
  }

  QJ_INLINE Double4 squares(const double* points, Double4 (&y)[3]) const {
    Double4 x[3];
    load_coordinates(points, x);
    QJ_UNROLL for (int j = 0; j < 3; ++j) {
      QJ_UNROLL for (int i = 0; i < 3; ++i) y[i] -= matrix_[i][j] * (x[j] - origin_[j]);
    }
    return y[0] * y[0] + y[1] * y[1] + y[2] * y[2];
  }

 private:
  Double4 matrix_[3][3], origin_[3];
};

// `PointPair::residuals`, for at least four points.
inline double residuals_by_four(const PointPair<double, 3>& pair, Origins from, const double (&matrix)[3][3],
                                Double4 shift, const double* upcoming, const Threads* threads) {
  const FourResiduals residuals(matrix, from.x);
  return sum_by_four(pair.length, upcoming, threads, [=](int64_t k) QJ_LAMBDA {
    Double4 y[3];
    load_coordinates(pair.target + 3 * k, y);
    QJ_UNROLL for (int i = 0; i < 3; ++i) y[i] = (y[i] - from.y[i]) - shift[i];
    const Double4 squares = residuals.squares(pair.mobile + 3 * k, y);
    return pair.weights ? squares * load4(pair.weights + k) : squares;
  });
}

// A shared target from its centroid, with all x first, then all y and all z.
class CentredTarget {
 public:
  CentredTarget(const double* target, int64_t length, Double4 origin, Double4 mean)
      : length_(length), coordinates_(3 * length) {
    for (int64_t k = 0; k < length; ++k) {
      for (int i = 0; i < 3; ++i) {
        coordinates_[i * length + k] = (target[3 * k + i] - origin[i]) - mean[i];
      }
    }
  }

  // In half the loads of `residuals_by_four`, but with the rounding of `centroid` in the result.
  double residuals(const double* mobile, Double4 centroid, const double (&matrix)[3][3], const double* upcoming) const {
    const FourResiduals residuals(matrix, centroid);
    const double *x = coordinates_.data(), *y = x + length_, *z = y + length_;
    return sum_by_four(length_, upcoming, nullptr, [=](int64_t k) QJ_LAMBDA {
      Double4 target[3] = {load4(x + k), load4(y + k), load4(z + k)};
      return residuals.squares(mobile + 3 * k, target);
    });
  }

 private:
  int64_t length_;
  std::vector<double> coordinates_;
};

}  // namespace quatjax
