// The backward pass of a fit of points: from the cotangents of its results to those of its inputs.
//
// With x and y taken from their centroids, E is the weighted mean of x y^T, and S = R E is
// symmetric. A name that ends in _bar is a cotangent. Each item is summed, solved and written while
// it is in cache.
#include "kernels/balance.h"
#include "kernels/point_sums.h"
#include "kernels/triple_sums.h"

namespace quatjax {
namespace {

constexpr const Signature& kThis = kPullBackPoints;
static_assert(kThis.operand("mobile") == kMobile && kThis.operand("target") == kTarget &&
              kThis.operand("weights") == kWeights && kThis.operand("mask") == kMask);
constexpr int kRotation = kThis.operand("rotation"), kScaleFactor = kThis.operand("scale"),
              kRmsd = kThis.operand("rmsd"), kMovedBar = kThis.operand("moved_bar"),
              kRotationBar = kThis.operand("rotation_bar"), kScaleBar = kThis.operand("scale_bar"),
              kTranslationBar = kThis.operand("translation_bar"), kRmsdBar = kThis.operand("rmsd_bar"),
              kScoreBar = kThis.operand("score_bar"), kSquareBar = kThis.operand("mean_square_bar");
constexpr int kQuaternion = kThis.operand("quaternion"), kQuaternionBar = kThis.operand("quaternion_bar");
constexpr int kCenter = kThis.option("center"), kScale = kThis.option("scale");
constexpr int kMobileBar = kThis.result("mobile_bar"), kTargetBar = kThis.result("target_bar"),
              kWeightsBar = kThis.result("weights_bar");

#define FOR(i) QJ_UNROLL for (int i = 0; i < D; ++i)

template <class T, int D>
class PullBack {
 public:
  static void run(const Call& call) {
    const int64_t grain = 1 + kGrain / 4 / (call.length('N') + 16);
    call.threads.for_each_apart(call.items, grain, [&](int64_t begin, int64_t end) {
      for (int64_t item = begin; item < end; ++item) PullBack(call, item).write();
    });
  }

 private:
  static constexpr bool kHasLanes = sizeof(T) == 4 && D == 3;
  static constexpr double kEps = std::numeric_limits<T>::epsilon();
  // As in _math/implicit.py: less curvature than this share of the data's scale is noise.
  static constexpr double kSingular = 16 * kEps;

  QJ_INLINE PullBack(const Call& call, int64_t item)
      : call_(call), item_(item), pair_(call, item), moved_bar_(operand(kMovedBar)) {}

  const T* operand(int place) const { return call_.operands[place].item<T>(item_); }
  double number(int place, int index = 0) const { return call_.operands[place] ? operand(place)[index] : 0; }
  T* result(int place, int size) const {
    T* all = static_cast<T*>(call_.results[place]);
    return all ? all + call_.first_point(item_) * size : nullptr;
  }

  static QJ_INLINE double largest(Double4 v) {
    double most = 0;
    FOR(i) most = std::max(most, std::abs(v[i]));
    return most;
  }

  // Calls body(k, load) for each point, where load(array) reads that point of the array.
  template <class Body>
  QJ_INLINE void for_each_point(const Body& body) const {
    const int64_t last = pair_.length - 1;
    for (int64_t k = 0; k < last; ++k) {
      body(k, [k](const T* points) QJ_LAMBDA { return load4(points + k * D); }, std::false_type());
    }
    auto exactly = [last](const T* points) QJ_LAMBDA { return load_exactly<D>(points + last * D); };
    body(last, exactly, std::true_type());
  }

  // Padding moves too, and counts for nothing where it is not finite.
  QJ_INLINE bool is_bad_padding(int64_t k, Double4 x) const {
    return pair_.mask && !pair_.mask[k] && !std::isfinite(sum_first<D>(x));
  }

  QJ_INLINE void find_moments() {
    const bool center = call_.options[kCenter];
    from_ = center ? pair_.pivots() : Origins{};
    // A pivot of tiny weight can lie so far out that even the first centroid is rough.
    for (int attempt = 0; !sum_from_origins(center) && attempt < 2; ++attempt) {
      from_.x += mean_x_, from_.y += mean_y_;
    }
  }

  // Returns false if centring has cancelled too many digits.
  QJ_INLINE bool sum_from_origins(bool center) {
    const PointSums<D> sums = pair_.sums(from_, nullptr);
    weight_ = sums.weight, inverse_weight_ = weight_ > 0 ? 1 / weight_ : 0;
    mean_x_ = sums.x * (center * inverse_weight_), mean_y_ = sums.y * (center * inverse_weight_);
    square_x_ = std::max(0.0, sum_first<D>(sums.xx * inverse_weight_ - mean_x_ * mean_x_));
    square_y_ = std::max(0.0, sum_first<D>(sums.yy * inverse_weight_ - mean_y_ * mean_y_));
    FOR(i) FOR(j) e_[i][j] = sums.xy[j][i] * inverse_weight_ - mean_x_[i] * mean_y_[j];
    return !(sum_first<D>(mean_x_ * mean_x_) > kMostCancellation<T> * square_x_ ||
             sum_first<D>(mean_y_ * mean_y_) > kMostCancellation<T> * square_y_);
  }

  // The same in float32, which is enough where the data leave no axis nearly free. Otherwise it
  // returns false. It also takes the sums of `sum_cotangents`, and with them the mobile squares.
  QJ_INLINE bool find_moments_in_lanes() {
    const int64_t length = pair_.length;
    const bool turns = moved_bar_ || call_.operands[kRotationBar];
    if (!turns || pair_.weights || pair_.mask || length < Triples::kCount || !call_.options[kCenter]) {
      return false;
    }
    from_ = pair_.pivots(), weight_ = length, inverse_weight_ = 1.0 / length;
    const TripleSums of_y = sum_triples(pair_.mobile, from_.x, pair_.target, from_.y, length);
    of_bar_ = sum_triples(moved_bar_ ? moved_bar_ : pair_.target, Double4{}, pair_.mobile, from_.x, length);
    mean_x_ = of_bar_.b * inverse_weight_, mean_y_ = of_y.b * inverse_weight_;
    square_x_ = mean_x_[3] - sum_first<3>(mean_x_ * mean_x_), square_y_ = mean_y_[3] - sum_first<3>(mean_y_ * mean_y_);
    FOR(i) FOR(j) e_[i][j] = of_y.ab[j][i] * inverse_weight_ - mean_x_[i] * mean_y_[j];
    // tr S less the top singular value of E is the least curvature, and that is at most E's norm.
    double trace = 0, norm = 0;
    FOR(i) FOR(j) trace += number(kRotation, j * D + i) * e_[i][j], norm += e_[i][j] * e_[i][j];
    const double raw = mean_x_[3] * mean_y_[3];
    const bool keeps_digits = mean_x_[3] < 16 * square_x_ && mean_y_[3] < 16 * square_y_;
    return keeps_digits && raw > 1e-50 && raw < 1e50 && trace - std::sqrt(norm) > 0.01 * std::sqrt(raw);
  }

  // The moved points are s R x + the target's centroid, and the translation is the moved origin.
  // This sums their cotangents, alone and times x.
  QJ_INLINE void sum_cotangents(Double4& total, Double4 (&by_x)[D]) const {
    total = Double4{};
    FOR(i) total[i] = call_.options[kCenter] ? number(kTranslationBar, i) : 0;
    FOR(i) by_x[i] = -total[i] * from_.x;
    if (in_lanes_ && moved_bar_) {
      FOR(i) total[i] += of_bar_.ab[i % 3][3];
      FOR(i) by_x[i] += Double4{of_bar_.ab[0][i], of_bar_.ab[1][i], of_bar_.ab[2][i], 0};
    } else if (moved_bar_) {
      for_each_point([&](int64_t k, auto load, auto) QJ_LAMBDA {
        const Double4 x = load(pair_.mobile) - from_.x, bar = load(moved_bar_);
        prefetch(moved_bar_ + k * D);
        if (is_bad_padding(k, x)) return;
        total += bar, by_x[0] += lane_in_all<0>(bar) * x;
        by_x[1] += lane_in_all<1>(bar) * x;
        if constexpr (D > 2) by_x[2] += lane_in_all<2>(bar) * x;
        if constexpr (D > 3) by_x[3] += lane_in_all<3>(bar) * x;
      });
    }
    FOR(i) by_x[i] -= total[i] * mean_x_;
  }

  // The RMSD has no derivative at a fit that is perfect up to rounding.
  QJ_INLINE double mean_square_bar() const {
    if (!call_.operands[kRmsdBar]) return number(kSquareBar);
    const double radius = std::sqrt(square_y_ + (call_.options[kScale] ? 0 : square_x_));
    const double distance = scale_ * largest(from_.x + mean_x_) + largest(from_.y + mean_y_);
    const bool perfect = number(kRmsd) <= kEps * (16 * radius + distance);
    return number(kSquareBar) + (perfect ? 0 : number(kRmsdBar) / (2 * number(kRmsd)));
  }

  QJ_INLINE void solve() {
    FOR(i) FOR(j) r_[i][j] = number(kRotation, i * D + j);
    Double4 total, by_x[D];
    sum_cotangents(total, by_x);
    double s[D][D] = {}, torque[D][D] = {}, scale_bar = number(kScaleBar), trace = 0;
    FOR(i) FOR(k) {
      const double rotation_bar = number(kRotationBar, i * D + k) + scale_ * by_x[i][k];
      scale_bar += by_x[i][k] * r_[i][k];
      FOR(j) s[i][j] += r_[i][k] * e_[k][j], torque[i][j] += rotation_bar * r_[j][k];
    }
    FOR(i) trace += s[i][i];
    double turn[D][D] = {};
    const bool by_quaternion = add_quaternion_torque(operand(kQuaternion), operand(kQuaternionBar), torque);
    if (moved_bar_ || call_.operands[kRotationBar] || call_.operands[kTranslationBar] || by_quaternion) {
      balancing_turn(s, torque, kSingular * std::sqrt(square_x_) * std::sqrt(square_y_), turn);
    }

    // The least-squares scale is tr S over the mobile mean square, and the score tr S times the weight.
    double trace_bar = call_.options[kScale] == 1 && square_x_ > 0 ? scale_bar / square_x_ : 0;
    square_bar_ = mean_square_bar(), square_x_bar_ = -trace_bar * scale_, square_y_bar_ = 0;
    if (call_.options[kScale] == kSymmetricScale && square_x_ > 0 && square_y_ > 0) {
      // The mean square changes with the logarithm of a symmetric scale by its own value.
      const double half = (scale_bar * scale_ + square_bar_ * number(kRmsd) * number(kRmsd)) / 2;
      square_x_bar_ = -half / square_x_, square_y_bar_ = half / square_y_;
    }
    trace_bar += weight_ * number(kScoreBar), weight_bar_ = trace * number(kScoreBar);
    centroid_y_bar_ = call_.options[kCenter] ? total : Double4{}, centroid_x_bar_ = Double4{};
    FOR(i) FOR(j) {
      e_bar_[i][j] = trace_bar * r_[j][i];
      FOR(k) e_bar_[i][j] -= 2 * r_[k][i] * turn[k][j];
      centroid_x_bar_[i] -= scale_ * r_[j][i] * centroid_y_bar_[j];
    }
  }

  // out = f (stretch * these + across * other + constant) + turned * moved_bar, for each point and
  // its fraction f of the weight. The best motion is stationary, so the residuals add only to that.
  template <bool IsMobile>
  QJ_INLINE void write_points(T* out) const {
    Double4 across[D] = {}, turned[D] = {};
    FOR(j) FOR(i) {
      const int a = IsMobile ? i : j, b = IsMobile ? j : i;
      across[j][i] = (e_bar_[a][b] - 2 * square_bar_ * scale_ * r_[b][a]) * inverse_weight_;
      turned[j][i] = scale_ * r_[j][i];
    }
    const double stretch =
        2 * (IsMobile ? square_x_bar_ + square_bar_ * scale_ * scale_ : square_y_bar_ + square_bar_) * inverse_weight_;
    const T *these = IsMobile ? pair_.mobile : pair_.target, *other = IsMobile ? pair_.target : pair_.mobile;
    const Double4 these_from = IsMobile ? from_.x : from_.y, other_from = IsMobile ? from_.y : from_.x;
    Double4 constant = (IsMobile ? centroid_x_bar_ : centroid_y_bar_) * inverse_weight_;
    constant -= stretch * (IsMobile ? mean_x_ : mean_y_);
    FOR(j) constant -= across[j] * (IsMobile ? mean_y_ : mean_x_)[j];
    const T* moved_bar = IsMobile ? moved_bar_ : nullptr;
    if constexpr (kHasLanes) {
      if (in_lanes_) {
        const Triples these_origin = Triples::all(these_from), other_origin = Triples::all(other_from);
        const Triples shift = Triples::all(constant);
        Triples by_other[3], by_bar[3];
        FOR(j) by_other[j] = Triples::all(across[j]), by_bar[j] = Triples::all(turned[j]);
        const int64_t length = pair_.length;
        for (int64_t k = 0; k < length; k += Triples::kCount) {
          const int64_t at = 3 * std::min(k, length - Triples::kCount);
          Triples bar = shift;
          if (stretch != 0) bar.add(Triples::load(these + at) - these_origin, float(stretch) - Floats{});
          bar.add_product(by_other, Triples::load(other + at) - other_origin);
          if (moved_bar) bar.add_product(by_bar, Triples::load(moved_bar + at));
          prefetch(out + at), prefetch(out + at, 64);
          bar.store(out + at);
        }
        return;
      }
    }
    for_each_point([&](int64_t k, auto load, auto is_last) QJ_LAMBDA {
      const Double4 point = load(these) - these_from;
      Double4 bar = constant + stretch * point;
      add_product(across, load(other) - other_from, bar);
      if (pair_.weights) bar *= splat(pair_.weights[k]);
      if (pair_.mask) bar = keep(bar, mask_bits(pair_.mask[k]));
      if (moved_bar && !is_bad_padding(k, point)) add_product(turned, load(moved_bar), bar);
      // A store spills into the next point, which is written afterwards.
      store_first<decltype(is_last)::value || D == 2 ? D : 4>(out + k * D, bar);
    });
  }

  static QJ_INLINE void add_product(const Double4 (&columns)[D], Double4 v, Double4& sum) {
    sum += columns[0] * lane_in_all<0>(v) + columns[1] * lane_in_all<1>(v);
    if constexpr (D > 2) sum += columns[2] * lane_in_all<2>(v);
    if constexpr (D > 3) sum += columns[3] * lane_in_all<3>(v);
  }

  // More weight on a point moves each mean by that point's difference from it.
  __attribute__((noinline)) void write_weights(T* out) const {
    double mean = square_x_bar_ * square_x_ + square_y_bar_ * square_y_ + square_bar_ * number(kRmsd) * number(kRmsd);
    FOR(i) FOR(j) mean += e_bar_[i][j] * e_[i][j];
    for (int64_t k = 0; k < pair_.length; ++k) {
      const Double4 x = load_exactly<D>(pair_.mobile + k * D) - from_.x - mean_x_;
      const Double4 y = load_exactly<D>(pair_.target + k * D) - from_.y - mean_y_;
      Double4 residual = y, along = centroid_x_bar_ + square_x_bar_ * x;
      FOR(i) FOR(j) residual[i] -= scale_ * r_[i][j] * x[j], along[i] += e_bar_[i][j] * y[j];
      const double of_point =
          sum_first<D>(along * x + (centroid_y_bar_ + square_y_bar_ * y) * y + square_bar_ * residual * residual);
      const bool counts = weight_ > 0 && (!pair_.mask || pair_.mask[k]);
      out[k] = counts ? (of_point - mean) * inverse_weight_ + weight_bar_ : 0;
    }
  }

  QJ_INLINE void write() {
    T *mobile = result(kMobileBar, D), *target = result(kTargetBar, D), *weights = result(kWeightsBar, 1);
    scale_ = number(kScaleFactor);
    if (!std::isfinite(scale_) || !call_.points_in(item_)) {
      // A bad item must not spoil what the batch shares.
      if (mobile) std::fill_n(mobile, call_.points_in(item_) * D, 0);
      if (target) std::fill_n(target, call_.points_in(item_) * D, 0);
      if (weights) std::fill_n(weights, call_.points_in(item_), 0);
      return;
    }
    if constexpr (kHasLanes) in_lanes_ = find_moments_in_lanes();
    if (!in_lanes_) find_moments();
    solve();
    if (mobile) write_points<true>(mobile);
    if (target) write_points<false>(target);
    if (weights) write_weights(weights);
  }

  const Call& call_;
  const int64_t item_;
  const PointPair<T, D> pair_;
  const T* const moved_bar_;

  bool in_lanes_ = false;
  TripleSums of_bar_;
  Origins from_;
  Double4 mean_x_, mean_y_;  // from those origins
  double weight_, inverse_weight_, square_x_, square_y_, scale_, e_[D][D], r_[D][D];
  Double4 centroid_x_bar_, centroid_y_bar_;
  double square_x_bar_, square_y_bar_, square_bar_, weight_bar_, e_bar_[D][D];
};

}  // namespace

void pull_back_points(const Call& call) { dispatch<PullBack>(call, call.length('D')); }

}  // namespace quatjax
