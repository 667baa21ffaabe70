// Writes each frame of a table as a multiple of one common structure r, plus a difference d.
//
// A pair's cross-covariance then needs one long product, of the two differences. Its rounding is in
// proportion to them, so alike frames keep their digits in float32.
#pragma once

#include "kernels/long_sums.h"
#include "kernels/solver.h"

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

// Every point here carries the square root of its share of the weight.
template <class T>
class CommonStructure {
  using F = Lanes<double>;

 public:
  CommonStructure(const T* frames, int64_t count, int64_t length, const T* weights, const uint8_t* mask) {
    share_out_weight(weights, mask, length);
    const int64_t wanted = std::clamp<int64_t>(count / 16, 4, 16);
    const int64_t step = (count + wanted - 1) / wanted;
    std::vector<const T*> samples;
    for (int64_t i = 0; i < count; i += step) samples.push_back(frames + 3 * length * i);
    // One frame that has a size is the first guess, and the mean of the fits to it the second.
    points_.resize(size());
    for (size_t i = 0; i < samples.size() && !take_mean_of(&samples[i], 1);) ++i;
    if (samples.size() > 2) take_mean_of(samples.data(), samples.size());
    const Sums with_itself = sum([&](int64_t k) { return Sums::of(points_[k], points_[k]); });
    for (int i = 0; i < 9; ++i) covariance[i / 3][i % 3] = with_itself.with_common[i % 3][i / 3];
  }

  double covariance[3][3];  // rᵀr
  // The points that the mask keeps.
  int64_t size() const { return offsets_.size(); }
  double operator()(int64_t k, int i) const { return points_[k][i]; }

  // For up to F::kCount frames. The difference of frame i goes to place(i).
  template <class Place>
  void decompose(const T* const* frames, int count, const Place& place, Decomposed<double>* out) const {
    Fit fits[F::kCount];
    fit(frames, count, fits);
    for (int i = 0; i < count; ++i) out[i] = pack(fits[i], place(i));
  }

 private:
  struct Sums {
    Double4 square, with_common[3];  // the last by the axis of r

    static QJ_INLINE Sums of(Double4 x, Double4 r) { return {x * x, {x * r[0], x * r[1], x * r[2]}}; }
    QJ_INLINE void operator+=(const Sums& other) {
      square += other.square;
      QJ_UNROLL for (int j = 0; j < 3; ++j) with_common[j] += other.with_common[j];
    }
  };

  struct Fit {
    const T* frame;
    Double4 pivot, mean_offset, columns[3];  // of the rotation
    double square, along;
  };

  void share_out_weight(const T* weights, const uint8_t* mask, int64_t length) {
    long double total = 0;
    for (int64_t k = 0; k < length; ++k) {
      if (mask && !mask[k]) continue;
      const double weight = weights ? weights[k] : 1;
      offsets_.push_back(3 * k), shares_.push_back(weight < 0 ? kNaN : weight);
      total += weight;
    }
    heaviest_ = std::max_element(shares_.begin(), shares_.end()) - shares_.begin();
    for (double& share : shares_) {
      share = total == 0 ? nan_unless_finite(share) : share / total;
      roots_.push_back(std::sqrt(share));
    }
  }

  template <class Term>
  QJ_INLINE auto sum(const Term& term) const {
    return sum_long<T>(size(), nullptr, [&](int64_t begin, int64_t end) {
      decltype(term(0)) even = {}, odd = {};
      for (; begin + 1 < end; begin += 2) even += term(begin), odd += term(begin + 1);
      if (begin < end) even += term(begin);
      return even += odd, even;
    });
  }

  QJ_INLINE Double4 load(const T* frame, int64_t k) const { return load_exactly<3>(frame + offsets_[k]); }

  QJ_INLINE Double4 centred(const Fit& fit, int64_t k) const {
    return (load(fit.frame, k) - fit.pivot - fit.mean_offset) * roots_[k];
  }

  QJ_INLINE Double4 fitted(const Fit& fit, int64_t k) const {
    const Double4 x = centred(fit, k);
    return fit.columns[0] * x[0] + fit.columns[1] * x[1] + fit.columns[2] * x[2];
  }

  void fit(const T* const* frames, int count, Fit* fits) const {
    F covariances[3][3] = {};
    for (int lane = 0; lane < count; ++lane) {
      Fit& fit = fits[lane] = Fit{frames[lane]};
      // Offsets from one of the frame's own points are exactly 0 if all its points coincide.
      fit.pivot = size() ? load(fit.frame, heaviest_) : Double4{};
      auto offset = [&](int64_t k) { return shares_[k] * (load(fit.frame, k) - fit.pivot); };
      // That point may lie far out, and float64 has no digits to spare.
      if constexpr (sizeof(T) == 8) fit.pivot += sum(offset);
      fit.mean_offset = sum(offset);
      const Sums sums = sum([&](int64_t k) { return Sums::of(centred(fit, k), points_[k]); });
      fit.square = sum_first<3>(sums.square);
      for (int i = 0; i < 9; ++i) covariances[i / 3][i % 3][lane] = sums.with_common[i % 3][i / 3];
    }
    Solution<F, 3> best;
    solve(covariances, best, false);
    for (int lane = 0; lane < count; ++lane) {
      fits[lane].along = best.score[lane];
      for (int i = 0; i < 9; ++i) fits[lane].columns[i % 3][i / 3] = best.rotation[i / 3][i % 3][lane];
    }
  }

  // Each frame counts alike, whatever its size. Returns false if none has one.
  bool take_mean_of(const T* const* frames, int count) {
    std::vector<Double4> total(size());
    for (int first = 0; first < count; first += F::kCount) {
      Fit fits[F::kCount];
      const int filled = std::min(F::kCount, count - first);
      fit(frames + first, filled, fits);
      for (const Fit* fit = fits; fit < fits + filled; ++fit) {
        if (!std::isnormal(fit->square)) continue;
        const double inverse = 1 / std::sqrt(fit->square);
        for (int64_t k = 0; k < size(); ++k) total[k] += fitted(*fit, k) * inverse;
      }
    }
    const double radius = std::sqrt(sum_first<3>(sum([&](int64_t k) { return total[k] * total[k]; })));
    for (int64_t k = 0; radius > 0 && k < size(); ++k) points_[k] = total[k] * (1 / radius);
    return radius > 0;
  }

  // The sums are of the rounded difference, so that all terms describe one and the same frame.
  // Its stores could alias anything that is not a local copy, which would then be read again.
  Sums pack_run(const Fit fit, double inverse, Packed<T> out, int64_t begin, int64_t end) const {
    const int64_t* offsets = offsets_.data();
    const double* roots = roots_.data();
    const Double4* points = points_.data();
    const Double4 origin = fit.pivot, shift = fit.mean_offset;
    const Double4 x_axis = fit.columns[0] * inverse, y_axis = fit.columns[1] * inverse,
                  z_axis = fit.columns[2] * inverse, along = splat(fit.along * inverse);
    Double4 square = {}, with_x = {}, with_y = {}, with_z = {};
    // Two short loops keep more points in flight than one long one.
    T rounded[64][4];
    for (; begin < end; begin += std::size(rounded)) {
      const int64_t stop = std::min<int64_t>(end, begin + std::size(rounded));
      for (int64_t k = begin; k < stop; ++k) {
        const Double4 x = (load_exactly<3>(fit.frame + offsets[k]) - origin - shift) * roots[k];
        const Double4 exact = x_axis * x[0] + y_axis * x[1] + (z_axis * x[2] - along * points[k]);
        store_first<4>(rounded[k - begin], exact);
      }
      for (int64_t k = begin; k < stop; ++k) {
        const T* difference = rounded[k - begin];
        const double* r = reinterpret_cast<const double*>(points + k);
        const Double4 d = load4(difference);
        square += d * d, with_x += d * r[0], with_y += d * r[1], with_z += d * r[2];
        QJ_UNROLL for (int i = 0; i < 3; ++i) out(k, i) = difference[i];
      }
    }
    return {square, {with_x, with_y, with_z}};
  }

  Decomposed<double> pack(const Fit& fit, Packed<T> out) const {
    Decomposed<double> frame = {fit.along};
    // Only the order of this size matters. It keeps products within the range of float32.
    frame.size = std::sqrt(std::max(fit.square - fit.along * fit.along, 1e-12 * fit.square));
    const double inverse = std::isnormal(frame.size) ? 1 / frame.size : 0;
    const Sums sums = sum_long<T>(size(), nullptr,
                                  [&](int64_t begin, int64_t end) { return pack_run(fit, inverse, out, begin, end); });
    frame.square_difference = frame.size * frame.size * sum_first<3>(sums.square);
    frame.square = frame.square_difference + nan_unless_finite(fit.square);
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 3; ++j) frame.with_common[i][j] = frame.size * sums.with_common[j][i];
      frame.square += fit.along * (fit.along * covariance[i][i] + 2 * frame.with_common[i][i]);
    }
    return frame;
  }

  int64_t heaviest_;
  std::vector<int64_t> offsets_;
  std::vector<double> shares_, roots_;
  std::vector<Double4> points_;
};

}  // namespace quatjax
