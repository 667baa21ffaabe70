// The backward pass of a fit of 3D frames, for every measure.
//
// A frame that lies the angle θ about the axis n from the best rotation pulls on it with the torque
// ψ(θ) n, and the weighted mean of those is 0. The measures differ only in ψ. So the best rotation
// answers the results' cotangents with a turn λ, and each frame's cotangent follows from how λ·ψ n
// changes when that frame turns. A name that ends in _bar is a cotangent.
#include "kernels/balance.h"
#include "kernels/frame_sums.h"

namespace quatjax {
namespace {

constexpr const Signature& kOwn = kPullBackFrames;
constexpr int kQuaternion = kOwn.operand("quaternion"), kRmsd = kOwn.operand("rmsd"),
              kRotationBar = kOwn.operand("rotation_bar"), kRmsdBar = kOwn.operand("rmsd_bar"),
              kQuaternionBar = kOwn.operand("quaternion_bar"), kScoreBar = kOwn.operand("score_bar"),
              kSquareBar = kOwn.operand("mean_square_bar");
constexpr int kMobileBar = kOwn.result("mobile_bar"), kTargetBar = kOwn.result("target_bar"),
              kWeightsBar = kOwn.result("weights_bar");

enum Measure { kMatrix, kChord, kGeodesic, kMedian };

// Four frames, as seen from the best rotation.
struct Arcs {
  Double4 weight, angle, axis[3], sine, cosine;  // the last two of half the angle
};

// What a measure makes of them.
struct Law {
  Double4 torque, along, across;  // ψ, and how ψ n changes along n and across it
  Double4 score, slope;           // a frame's term of the score, and its derivative
};

template <Measure kMeasure>
QJ_INLINE Law law_of(const Arcs& arcs, double same) {
  const Double4 s = arcs.sine, c = arcs.cosine, angle = arcs.angle, one = splat(1.0), zero = {};
  if (kMeasure == kMatrix) return {c * s, (c * c - s * s) / 2, c * c / 2, c * c, -s * c};
  if (kMeasure == kChord) return {s, c / 2, c / 2, c, -s / 2};
  const Double4 half_cotangent = keep(c / (2 * s), s > 0);
  if (kMeasure == kGeodesic) {
    return {angle, one, select(s > 0, angle * half_cotangent, one), angle * angle / 4, angle / 2};
  }
  const Bits4 apart = angle > same;
  return {keep(one, apart), zero, keep(half_cotangent, apart), angle / 2, keep(one / 2, apart)};
}

// The places in `Sums`, of which the last six are a lower triangle.
enum Term { kHeld, kStiffness, kPulls, kHessians = kPulls + 3, kTerms = kHessians + 6 };

template <class T, Measure kMeasure>
class PullBack {
 public:
  static void run(const Call& call) {
    for_each_run_of_items(call, [&](int64_t begin, int64_t end, const Threads*) {
      std::vector<Arcs> arcs((call.length('N') + 3) / 4);
      for (int64_t item = begin; item < end; ++item) PullBack(call, item, arcs).write();
    });
  }

 private:
  // Rotations this far apart are the same one, as in _modes/median_sums.py.
  static constexpr double kSame = 16 * std::numeric_limits<T>::epsilon();

  PullBack(const Call& call, int64_t item, std::vector<Arcs>& arcs)
      : call_(call), item_(item), length_(call.length('N')), frames_(frames_of<T, kOwn>(call, item)),
        arcs_(arcs) {}

  const T* operand(int place) const { return call_.operands[place].item<T>(item_); }
  double number(int place) const { return call_.operands[place] ? *operand(place) : 0; }
  T* result(int place, int size) const {
    T* all = static_cast<T*>(call_.results[place]);
    return all ? all + item_ * length_ * size : nullptr;
  }

  QJ_INLINE void find_arcs() {
    Quaternions best;
    for (int i = 0; i < 4; ++i) best[i] = splat(operand(kQuaternion)[i]);
    const bool needs_angle = kMeasure >= kGeodesic || square_bar_ != 0;
    for (int64_t k = 0; k < length_; k += 4) {
      Quaternions d;
      Arcs& own = arcs_[k / 4];
      own.weight = frames_.load(k, length_ - k, d);
      divide(d, best);
      const Double4 square = d[1] * d[1] + d[2] * d[2] + d[3] * d[3];
      const Double4 sine = vector_sqrt(square), norm = vector_sqrt(square + d[0] * d[0]);
      const Double4 to_unit = 1 / norm, to_axis = keep(1 / select(d[0] < 0, -sine, sine), sine > 0);
      own.sine = sine * to_unit, own.cosine = magnitude(d[0]) * to_unit;
      own.angle = needs_angle ? 2 * first_quadrant_angle(own.sine, own.cosine) : Double4{};
      QJ_UNROLL for (int i = 0; i < 3; ++i) own.axis[i] = d[1 + i] * to_axis;
    }
  }

  // How the results change with a frame's angle, for each unit of its weight.
  QJ_INLINE Double4 direct_slope(const Arcs& arcs, const Law& law) const {
    return 2 * square_bar_ * arcs.angle + score_bar_ * weight_ * law.slope;
  }

  QJ_INLINE Sums<kTerms> sums(int64_t begin, int64_t end) const {
    Sums<kTerms> sums = {};
    for (int64_t k = begin; k < end; ++k) {
      const Arcs& arcs = arcs_[k];
      const Law law = law_of<kMeasure>(arcs, kSame);
      const Double4 pull = arcs.weight * direct_slope(arcs, law);
      const Double4 bend = arcs.weight * (law.along - law.across), across = arcs.weight * law.across;
      if (kMeasure == kMedian) {
        sums.value[kHeld] += keep(arcs.weight, arcs.angle <= kSame);
        sums.value[kStiffness] += keep(arcs.weight / arcs.angle, arcs.angle > kSame);
      }
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        sums.value[kPulls + i] += pull * arcs.axis[i];
        QJ_UNROLL for (int j = 0; j <= i; ++j) {
          sums.value[kHessians + i * (i + 1) / 2 + j] +=
              bend * arcs.axis[i] * arcs.axis[j] + (i == j ? across : Double4{});
        }
      }
    }
    return sums;
  }

  QJ_INLINE void add_torque_of_results() {
    const T *q = operand(kQuaternion), *bar = operand(kRotationBar);
    for (int i = 0; call_.operands[kQuaternionBar] && i < 3; ++i) {
      turn_[i] += quaternion_torque(q, operand(kQuaternionBar), i);
    }
    if (!bar) return;
    double r[3][3];
    const double w = q[0], v[3] = {q[1], q[2], q[3]};
    for (int i = 0; i < 3; ++i) {
      const int j = (i + 1) % 3, k = (i + 2) % 3;
      r[i][i] = (w * w + v[i] * v[i]) - (v[j] * v[j] + v[k] * v[k]);
      r[j][k] = 2 * (v[j] * v[k] - w * v[i]), r[k][j] = 2 * (v[j] * v[k] + w * v[i]);
    }
    for (int i = 0; i < 3; ++i) {
      const int j = (i + 1) % 3, k = (i + 2) % 3;
      for (int m = 0; m < 3; ++m) turn_[i] += bar[3 * k + m] * r[j][m] - bar[3 * j + m] * r[k][m];
    }
  }

  QJ_INLINE void solve() {
    const Sums<kTerms> all = sum_pairwise(0, arcs_.size(), kLeafSize<T>,
                                          [&](int64_t begin, int64_t end) { return sums(begin, end); });
    auto mean = [&](int term) { return sum_first(all.value[term]) / weight_; };
    double hessian[3][3];
    for (int i = 0; i < 3; ++i) {
      turn_[i] = -mean(kPulls + i);
      for (int j = 0; j <= i; ++j) hessian[i][j] = hessian[j][i] = mean(kHessians + i * (i + 1) / 2 + j);
    }
    add_torque_of_results();
    // A median that sits on a frame moves with that frame, whatever the others do.
    held_ = mean(kHeld);
    if (held_ > 0) return;
    const double noise = kMeasure == kMatrix ? kSame / 2 : 2 * kSame * (kMeasure == kMedian ? mean(kStiffness) : 1);
    if (!solve_regular(hessian, noise, turn_)) solve_singular(hessian, noise, turn_);
  }

  // Writes four quaternions' cotangents: 2 factor (0, torque) q / |q|², or with the factors swapped.
  template <bool IsMobile>
  QJ_INLINE void write_quaternions(int64_t k, const Double4 (&torque)[3], T* out) const {
    Quaternions target, bar = {Double4{}, torque[0], torque[1], torque[2]};
    const int64_t count = length_ - k;
    Frames<T>{nullptr, frames_.target, nullptr, frames_.mask}.load(k, count, target);
    auto square = [](const Quaternions& q) QJ_LAMBDA {
      return q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3];
    };
    Double4 factor = 2 / square(target);
    QJ_UNROLL for (int i = 1; i < 4; ++i) target[i] = -target[i];
    divide(bar, target);
    if (IsMobile) {
      // To turn the mobile frame in its own axes is to turn the target the other way in its own.
      Quaternions mobile, turn = {target[0], target[1], target[2], target[3]};
      Frames<T>{nullptr, frames_.mobile, nullptr, frames_.mask}.load(k, count, mobile);
      QJ_UNROLL for (int i = 1; i < 4; ++i) bar[i] = -bar[i];
      divide(turn, bar);
      factor /= square(mobile);
      divide(mobile, turn);
      QJ_UNROLL for (int i = 0; i < 4; ++i) bar[i] = mobile[i];
    }
    QJ_UNROLL for (int i = 0; i < 4; ++i) bar[i] *= factor;
    transpose(bar);
    QJ_UNROLL for (int i = 0; i < 4; ++i) {
      if (i < count) store_first<4>(out + 4 * (k + i), bar[i]);
    }
  }

  QJ_INLINE void write_frames(T* mobile, T* target, T* weights) const {
    const double inverse_weight = 1 / weight_, square = number(kRmsd) * number(kRmsd);
    for (int64_t k = 0; k < length_; k += 4) {
      const Arcs& arcs = arcs_[k / 4];
      Law law = law_of<kMeasure>(arcs, kSame);
      if (kMeasure == kMedian && held_ > 0) {
        law.torque = Double4{}, law.along = law.across = keep(splat(1 / held_), arcs.angle <= kSame);
      }
      const auto& n = arcs.axis;
      const Double4 along = n[0] * turn_[0] + n[1] * turn_[1] + n[2] * turn_[2];
      const Double4 on_axis = direct_slope(arcs, law) + (law.along - law.across) * along;
      Double4 torque[3];
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        const int j = (i + 1) % 3, m = (i + 2) % 3;
        const Double4 sideways = law.torque / 2 * (n[j] * turn_[m] - n[m] * turn_[j]);
        torque[i] = arcs.weight * inverse_weight * (on_axis * n[i] + law.across * turn_[i] + sideways);
      }
      if (mobile) write_quaternions<true>(k, torque, mobile);
      if (target) write_quaternions<false>(k, torque, target);
      if (!weights) continue;
      // More weight on a frame moves each mean by that frame's difference from it.
      const Double4 own = law.torque * along + square_bar_ * (arcs.angle * arcs.angle - square);
      const Double4 bar = own * inverse_weight + score_bar_ * law.score;
      for (int64_t i = k; i < std::min(k + 4, length_); ++i) {
        weights[i] = !frames_.mask || frames_.mask[i] ? bar[i - k] : 0;
      }
    }
  }

  QJ_INLINE void write() {
    T *mobile = result(kMobileBar, 4), *target = result(kTargetBar, 4), *weights = result(kWeightsBar, 1);
    const double rmsd = number(kRmsd);
    // The root has no derivative at a fit that is perfect up to rounding.
    square_bar_ = number(kSquareBar) + (rmsd > kSame ? number(kRmsdBar) / (2 * rmsd) : 0);
    score_bar_ = number(kScoreBar);
    Double4 total = {};
    if (std::isfinite(rmsd)) {
      find_arcs();
      for (const Arcs& arcs : arcs_) total += arcs.weight;
    }
    weight_ = sum_first(total);
    // A bad item must not spoil what the batch shares.
    if (mobile && !(weight_ > 0 && frames_.mobile)) std::fill_n(std::exchange(mobile, nullptr), 4 * length_, 0);
    if (weight_ > 0) return solve(), write_frames(mobile, target, weights);
    if (target) std::fill_n(target, 4 * length_, 0);
    if (weights) std::fill_n(weights, length_, 0);
  }

  const Call& call_;
  const int64_t item_, length_;
  const Frames<T> frames_;
  std::vector<Arcs>& arcs_;
  double weight_, square_bar_, score_bar_, held_, turn_[3];
};

template <class T>
void run(const Call& call) {
  if (call.options[kOwn.option("chord")]) return PullBack<T, kChord>::run(call);
  if (call.options[kOwn.option("geodesic")]) return PullBack<T, kGeodesic>::run(call);
  if (call.options[kOwn.option("median")]) return PullBack<T, kMedian>::run(call);
  PullBack<T, kMatrix>::run(call);
}

}  // namespace

void pull_back_frames(const Call& call) { (call.float64 ? run<double> : run<float>)(call); }

}  // namespace quatjax
