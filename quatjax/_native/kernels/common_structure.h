// Writes each frame of a table as a multiple of one common structure r, plus a difference d.
//
// A pair's cross-covariance then needs one long product, of the two differences. Its rounding is in
// proportion to them, so alike frames keep their digits in float32.
#pragma once

#include <array>
#include <numeric>

#include "kernels/long_sums.h"
#include "kernels/solver.h"
#include "simd/units.h"

namespace quatjax {

// After its fit to r, a centred frame is `along` r + `size` d. r has a mean square of 1, and d of
// at most 1. N is a number, or lanes of them. All sums are weighted means.
template <class N>
struct Decomposed {
  N along, size, square, square_difference;
  N with_common[3][3];  // size dᵀr
};

// Where coordinate i of point k of a packed difference lies.
template <class T>
struct Packed {
  T* data;
  int64_t point_stride, axis_stride;
  T& operator()(int64_t k, int i) const { return data[k * point_stride + i * axis_stride]; }
};

template <class T>
QJ_INLINE Lanes<double>::Part load_widened(const T* numbers) {
  constexpr int kWidth = Lanes<double>::kWidth;
  return widened<kWidth>(load_vector<Vector<T, kWidth>>(numbers));
}

// Every point here carries the square root of its share of the weight. The frames are handled in
// blocks of F::kCount, with one in each lane.
template <class T>
class CommonStructure {
  using F = Lanes<double>;
  using Wide = F::Part;
  using Part = typename Lanes<T>::Part;
  static constexpr int kWidth = Lanes<T>::kWidth;

 public:
  CommonStructure(const T* frames, int64_t count, int64_t length, const T* weights, const uint8_t* mask) {
    share_out_weight(weights, mask, length);
    points_.resize(size());
    const std::unique_ptr<Part[]> samples(new Part[block_size()]);
    const int64_t step = (count + F::kCount - 1) / F::kCount, taken = (count + step - 1) / step;
    gather([&](int64_t i) { return frames + 3 * length * step * i; }, taken, samples.get());
    // One frame that has a size is the first guess, and the mean of the fits to it the second.
    take_mean_of(samples.get(), taken, 1);
    if (taken > 2) take_mean_of(samples.get(), taken, taken);
    for (int m = 0; m < 9; ++m) {
      covariance[m / 3][m % 3] = sum([&](int64_t k) { return points_[k][m / 3] * points_[k][m % 3]; });
    }
  }

  double covariance[3][3];  // rᵀr
  // The points that the mask keeps.
  int64_t size() const { return offsets_.size(); }
  // A block has so many vectors.
  int64_t block_size() const { return F::kCount / kWidth * 3 * size() + 1; }
  double operator()(int64_t k, int i) const { return points_[k][i]; }

  Packed<T> in_lane(Part* block, int lane) const {
    return {reinterpret_cast<T*>(block + lane / kWidth * 3 * size()) + lane % kWidth, 3 * kWidth, kWidth};
  }

  // Fills a block with the differences of `count` frames, each at frame(i). Spare lanes repeat the last one.
  template <class Frame>
  Decomposed<F> decompose(const Frame& frame, int64_t count, Part* block) const {
    return gather(frame, count, block), decompose_in_place(block);
  }

 private:
  Decomposed<F> decompose_in_place(Part* block) const {
    const Fit fit = fit_of(block);
    Decomposed<F> frame = {fit.best.score};
    // Only the order of this size matters. It keeps products within the range of float32.
    frame.size = sqrt(max(fit.square - frame.along * frame.along, 1e-12 * fit.square));
    const F inverse = F::where(std::numeric_limits<double>::min() <= frame.size, 1 / frame.size, 0);
    for (int part = 0; part < F::kParts; ++part) {
      const Sums sums = sum_long<T>(size(), nullptr, [&](int64_t begin, int64_t end) {
        return subtract_run(Motion(fit, inverse, part), (frame.along * inverse).part[part], block, part, begin, end);
      });
      frame.square_difference.part[part] = sums.square;
      for (int m = 0; m < 9; ++m) frame.with_common[m / 3][m % 3].part[part] = sums.with_common[m / 3][m % 3];
    }
    frame.square_difference = frame.size * frame.size * frame.square_difference;
    frame.square = frame.square_difference + nan_unless_finite(fit.square);
    for (int i = 0; i < 3; ++i) {
      for (F& entry : frame.with_common[i]) entry = entry * frame.size;
      frame.square = frame.square + frame.along * (frame.along * covariance[i][i] + 2 * frame.with_common[i][i]);
    }
    return frame;
  }

  struct Sums {
    Wide square, mean[3], with_common[3][3];

    QJ_INLINE void add(const Wide (&x)[3], const std::array<double, 3>& r) {
      square += x[0] * x[0] + x[1] * x[1] + x[2] * x[2];
      QJ_UNROLL for (int m = 0; m < 9; ++m) with_common[m / 3][m % 3] += x[m / 3] * r[m % 3];
    }
    void operator+=(const Sums& other) {
      square += other.square;
      for (int i = 0; i < 3; ++i) mean[i] += other.mean[i];
      for (int m = 0; m < 9; ++m) with_common[m / 3][m % 3] += other.with_common[m / 3][m % 3];
    }
  };

  struct Fit {
    F pivot[3], mean_offset[3], square;
    Solution<F, 3> best;
  };

  // It centres, turns and scales the frames of one part of the lanes.
  struct Motion {
    Wide pivot[3], mean_offset[3], matrix[3][3];

    Motion(const Fit& fit, const F& factor, int part) {
      for (int i = 0; i < 3; ++i) {
        pivot[i] = fit.pivot[i].part[part], mean_offset[i] = fit.mean_offset[i].part[part];
        for (int j = 0; j < 3; ++j) matrix[i][j] = fit.best.rotation[i][j].part[part] * factor.part[part];
      }
    }
    QJ_INLINE void apply(Packed<T> frames, int64_t k, Wide (&out)[3]) const {
      Wide x[3];
      QJ_UNROLL for (int i = 0; i < 3; ++i) x[i] = load_widened(&frames(k, i)) - pivot[i] - mean_offset[i];
      QJ_UNROLL for (int i = 0; i < 3; ++i) out[i] = matrix[i][0] * x[0] + matrix[i][1] * x[1] + matrix[i][2] * x[2];
    }
  };

  void share_out_weight(const T* weights, const uint8_t* mask, int64_t length) {
    long double total = 0;
    offsets_.reserve(length), roots_.reserve(length);
    for (int64_t k = 0; k < length; ++k) {
      if (mask && !mask[k]) continue;
      const double weight = weights ? weights[k] : 1;
      offsets_.push_back(3 * k * sizeof(T)), roots_.push_back(weight < 0 ? kNaN : weight);
      total += weight;
    }
    heaviest_ = std::max_element(roots_.begin(), roots_.end()) - roots_.begin();
    for (double& root : roots_) root = total == 0 ? nan_unless_finite(root) : std::sqrt(double(root / total));
  }

  template <class Term>
  double sum(const Term& term) const {
    return sum_long<double>(size(), nullptr, [&](int64_t begin, int64_t end) {
      double total = 0;
      for (; begin < end; ++begin) total += term(begin);
      return total;
    });
  }

  template <class Frame>
  void gather(const Frame& frame, int64_t count, Part* block) const {
    using U = Units<T>;
    for (int first = 0; first < F::kCount; first += kWidth) {
      const char* lanes[kWidth];
      for (int i = 0; i < kWidth; ++i) {
        lanes[i] = reinterpret_cast<const char*>(frame(std::min<int64_t>(first + i, count - 1)));
      }
      for (const int64_t offset : offsets_) {
        Part unit[U::kSize];
        U::template load<std::min(3, U::kSize)>(lanes, offset, unit);
        *block++ = unit[0], *block++ = unit[1];
        if constexpr (U::kSize == 2) U::load(lanes, offset + sizeof(T), unit);
        *block++ = unit[U::kSize / 2];
      }
    }
  }

  Sums moments(Packed<T> frames, const Wide (&pivot)[3]) const {
    return sum_long<T>(size(), nullptr, [&](int64_t begin, int64_t end) {
      Sums sums = {};
      for (int64_t k = begin; k < end; ++k) {
        Wide x[3];
        QJ_UNROLL for (int i = 0; i < 3; ++i) x[i] = (load_widened(&frames(k, i)) - pivot[i]) * roots_[k];
        QJ_UNROLL for (int i = 0; i < 3; ++i) sums.mean[i] += x[i] * roots_[k];
        sums.add(x, points_[k]);
      }
      return sums;
    });
  }

  // The common structure is centred, so the frames need not be for their cross-covariances.
  Fit fit_of(Part* block) const {
    Fit fit;
    F covariances[3][3];
    for (int part = 0; part < F::kParts; ++part) {
      const Packed<T> frames = in_lane(block, part * F::kWidth);
      // Offsets from one of the frame's own points are exactly 0 if all its points coincide.
      Wide pivot[3] = {};
      for (int i = 0; size() && i < 3; ++i) pivot[i] = load_widened(&frames(heaviest_, i));
      Sums sums = moments(frames, pivot);
      // That point may lie far out, and float64 has no digits to spare.
      if constexpr (sizeof(T) == 8) {
        for (int i = 0; i < 3; ++i) pivot[i] += sums.mean[i];
        sums = moments(frames, pivot);
      }
      for (int i = 0; i < 3; ++i) {
        fit.pivot[i].part[part] = pivot[i], fit.mean_offset[i].part[part] = sums.mean[i];
        sums.square -= sums.mean[i] * sums.mean[i];
        for (int j = 0; j < 3; ++j) covariances[i][j].part[part] = sums.with_common[i][j];
      }
      fit.square.part[part] = sums.square;
    }
    fit.square = max(fit.square, 0);
    solve(covariances, fit.best, false);
    return fit;
  }

  // It averages up to `most` of the first `count` frames. Each counts alike, whatever its size.
  void take_mean_of(Part* block, int count, int most) {
    const Fit fit = fit_of(block);
    F inverse = 0;
    for (int lane = 0; lane < count && most; ++lane) {
      if (std::isnormal(fit.square[lane])) inverse[lane] = 1 / std::sqrt(fit.square[lane]), --most;
    }
    std::fill(points_.begin(), points_.end(), std::array<double, 3>{});
    for (int part = 0; part < F::kParts; ++part) {
      const auto counts = inverse.part[part] > 0;
      const Motion motion(fit, inverse, part);
      for (int64_t k = 0, end = any(counts) ? size() : 0; k < end; ++k) {
        Wide x[3];
        motion.apply(in_lane(block, part * F::kWidth), k, x);
        QJ_UNROLL for (int i = 0; i < 3; ++i) {
          points_[k][i] += roots_[k] * sum_of_lanes<double, F::kWidth>(counts ? x[i] : Wide{});
        }
      }
    }
    const double square =
        sum([&](int64_t k) { return std::inner_product(&points_[k][0], &points_[k][0] + 3, &points_[k][0], 0.0); });
    const double factor = square > 0 ? 1 / std::sqrt(square) : 0;
    for (auto& point : points_) point = {point[0] * factor, point[1] * factor, point[2] * factor};
  }

  // The sums are of the rounded difference, so that all terms describe one and the same frame.
  // Its stores could alias anything that is not a local copy, which would then be read again.
  Sums subtract_run(const Motion motion, Wide along, Part* block, int part, int64_t begin, int64_t end) const {
    const Packed<T> frames = in_lane(block, part * F::kWidth);
    const double* roots = roots_.data();
    const std::array<double, 3>* points = points_.data();
    Sums sums = {};
    for (int64_t k = begin; k < end; ++k) {
      const std::array<double, 3> r = points[k];
      const double root = roots[k];
      Wide d[3];
      motion.apply(frames, k, d);
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        const auto rounded = __builtin_convertvector(d[i] * root - along * r[i], Vector<T, F::kWidth>);
        std::memcpy(&frames(k, i), &rounded, sizeof rounded);
        d[i] = widened<F::kWidth>(rounded);
      }
      sums.add(d, r);
    }
    return sums;
  }

  int64_t heaviest_;
  // These say where each kept point lies in a frame, in bytes.
  std::vector<int64_t> offsets_;
  std::vector<double> roots_;
  std::vector<std::array<double, 3>> points_;
};

}  // namespace quatjax
