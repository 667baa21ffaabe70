// Fits blocks of point sets while they are in cache: sums, solve and, where needed, residuals.
#include <optional>

#include "kernels/float_runs.h"
#include "kernels/items.h"
#include "kernels/lane_sums.h"
#include "kernels/move_points.h"
#include "kernels/shared_target.h"
#include "kernels/short_items.h"
#include "kernels/solver.h"

namespace quatjax {
namespace {

constexpr int kCenter = kFitPoints.option("center"), kEitherHand = kFitPoints.option("either_hand"),
              kScale = kFitPoints.option("scale"), kMirror = kFitPoints.option("mirror");
constexpr int kRmsd = kFitPoints.result("rmsd"), kMoved = kFitPoints.result("moved"),
              kMeanSquare = kFitPoints.result("mean_square"), kRotation = kFitPoints.result("rotation"),
              kTranslation = kFitPoints.result("translation"), kScaleFactor = kFitPoints.result("scale"),
              kScore = kFitPoints.result("score"), kQuaternion = kFitPoints.result("quaternion"),
              kGap = kFitPoints.result("gap"), kValid = kFitPoints.result("valid"),
              kWeight = kFitPoints.result("weight"), kReflected = kFitPoints.result("reflected"),
              kMobileCentroid = kFitPoints.result("mobile_centroid"),
              kTargetCentroid = kFitPoints.result("target_centroid"),
              kMobileSquares = kFitPoints.result("mobile_square"), kTargetSquares = kFitPoints.result("target_square"),
              kCovariance = kFitPoints.result("covariance");
constexpr unsigned kDistances = 1 << kRmsd | 1 << kMeanSquare;
constexpr unsigned kMoments = 1 << kWeight | 1 << kMobileCentroid | 1 << kTargetCentroid | 1 << kMobileSquares |
                              1 << kTargetSquares | 1 << kCovariance;

using F = Lanes<double>;

template <class T, int D>
class FitPoints {
 public:
  static void run(const Call& call) {
    const int64_t length = call.length('N');
    const bool split = splits_items(call.threads, call.items, length);
    std::optional<SharedTarget<T, D>> shared;
    // The converted copy is several times an item's size: worth it only for a long batch.
    if (call.items >= 24 && !split && call.options[kCenter] && call.operands[kTarget].shared()) {
      if (!shared.emplace(call, length).usable()) shared.reset();
    }
    // With AVX-512 the sums in double are as fast.
    const bool in_runs = !kAvx512 && !kFloat64 && D == 3 && takes_runs(call);
    LazyFloatRuns runs;
    const int64_t in_cache = shared && shared->suits_double_lanes() ? F::kCount : (1 << 17) / (length * D * sizeof(T));
    const int64_t block = std::clamp<int64_t>(in_cache, 1, F::kCount);
    const int64_t least = shared ? 2 * block : block;
    const int64_t grain = least * std::max<int64_t>(1, kGrain / ((length + 16) * least));
    const int64_t piece = split ? call.items : grain;
    call.threads.for_each_apart(call.items, piece, [&](int64_t begin, int64_t end) {
      // The two halves of a piece go side by side: memory serves two streams faster than one.
      const int64_t half = ((end - begin - 1) / (2 * block) + 1) * block;
      FitPoints front(call, shared ? &*shared : nullptr, split ? &call.threads : nullptr);
      if (end - begin <= block && !shared && !in_runs) {
        front.first_ = begin, front.count_ = end - begin;
        return front.fit();
      }
      FitPoints back(call, front.shared_, front.threads_);
      bool were_close = in_runs && FloatRuns::looks_close(call.operands[kMobile].item<float>(begin),
                                                          call.operands[kTarget].item<float>(0), length);
      for (int64_t first = begin; first < begin + half; first += block) {
        front.first_ = first, back.first_ = first + half;
        front.count_ = std::min(block, end - first);
        back.count_ = std::clamp<int64_t>(end - back.first_, 0, block);
        if (in_runs)
          were_close = measure_in_runs(runs, front, back, were_close);
        else
          do_both(front, back);
      }
    });
  }

 private:
  using Block = typename SharedTarget<T, D>::Block;
  static constexpr bool kFloat64 = sizeof(T) == 8;
  static constexpr double kEps = std::numeric_limits<T>::epsilon();

  FitPoints(const Call& call, const SharedTarget<T, D>* shared, const Threads* threads)
      : call_(call), shared_(shared), threads_(threads), center_(call.options[kCenter]) {
    wanted_ = wanted_in(call);
    if (!constant_target()) return;
    std::fill_n(sums_, F::kCount, shared->sums());
    std::fill_n(origins_, F::kCount, Origins{{}, shared->origin()});
    lanes_.read_target(sums_);
    centre_target();
  }

  static bool takes_runs(const Call& call) {
    const int64_t* options = call.options;
    const int64_t length = call.length('N');
    return call.items > 1 && length >= FloatRuns::kShortest && length <= FloatRuns::kLongest && options[kCenter] &&
           !options[kScale] && !options[kMirror] && !options[kEitherHand] && call.operands[kTarget].shared() &&
           !call.operands[kWeights] && !call.operands[kMask] && !(wanted_in(call) & ~kDistances);
  }

  static unsigned wanted_in(const Call& call) {
    unsigned wanted = 0;
    for (size_t i = 0; i < kMostResults; ++i) wanted |= (call.results[i] != nullptr) << i;
    return wanted;
  }

  static void do_both(FitPoints& front, FitPoints& back) {
    if (front.shared_ && !front.in_double_lanes()) front.shared_->sum(front.block(), back.block());
    for (FitPoints* fitter : {&front, &back}) {
      if (fitter->count_) fitter->fit();
    }
  }

  // An item gets its result from the runs unless they doubt it. After items that were all close to
  // the target, double goes first, which changes the time and never a result. Returns whether these
  // items were all close.
  static bool measure_in_runs(LazyFloatRuns& runs, FitPoints& front, FitPoints& back, bool were_close) {
    FitPoints* const fitters[2] = {&front, &back};
    auto is_close = [](const FitPoints& fitter) {
      return !fitter.count_ ||
             FloatRuns::would_doubt(fitter.residuals_, fitter.squares_x_, fitter.squares_y_, fitter.count_);
    };
    if (were_close) {
      do_both(front, back);
      if (is_close(front) && is_close(back)) return true;
    }
    FloatRuns::Measured measured[2];
    runs.of(front.call_)
        .measure(front.call_.operands[kMobile], {front.first_, back.first_}, {front.count_, back.count_}, measured);
    bool all_doubtful = true;
    for (int side = 0; side < 2 && fitters[side]->count_; ++side) {
      FitPoints& fitter = *fitters[side];
      auto& [mean_square, doubtful] = measured[side];
      if (doubtful && !were_close) fitter.sum_only(doubtful), fitter.fit(false);
      for (int lane = 0; doubtful >> lane; ++lane) {
        if (doubtful >> lane & 1) mean_square[lane] = fitter.mean_square_[lane];
      }
      fitter.store_distances(mean_square);
      all_doubtful &= doubtful + 1 == 1u << fitter.count_;
    }
    return all_doubtful;
  }

  // The other lanes get copies, so that what they held before cannot slow the solve.
  void sum_only(const unsigned lanes) {
    auto alone = [&](int lane) { return Block{first_ + lane, 1, true, origins_ + lane, sums_ + lane, nullptr}; };
    for (unsigned left = lanes; left; left &= left - 1) {
      const int lane = __builtin_ctz(left);
      if (shared_ && left & (left - 1)) left &= left - 1;
      shared_ ? shared_->sum(alone(lane), alone(__builtin_ctz(left))) : sum_alone(lane, true);
    }
    for (int lane = 0; lane < F::kCount; ++lane) {
      if (!(lanes >> lane & 1)) sums_[lane] = sums_[__builtin_ctz(lanes)];
    }
  }

  PointPair<T, D> pair(int lane) const { return {call_, first_ + lane}; }

  template <int Size = 1>
  void store(int result, const F* lanes) const {
    store_items<T, Size>(call_.results[result], first_, count_, lanes);
  }

  QJ_INLINE void store_distances(const F& square) const {
    const F rmsd = sqrt(square);
    store(kRmsd, &rmsd);
    if (wanted_ & 1 << kMeanSquare) store(kMeanSquare, &square);
  }

  bool in_double_lanes() const { return kFloat64 && shared_ && shared_->suits_double_lanes(); }
  bool constant_target() const { return shared_ && shared_->constant(); }

  Block block() { return {first_, count_, true, origins_, sums_, shared_->in_lanes() ? &lanes_ : nullptr}; }

  __attribute__((noinline)) void sum_alone(int lane, bool from_pivots) {
    const PointPair<T, D> points = pair(lane);
    if (from_pivots && center_) origins_[lane] = points.pivots();
    sums_[lane] = points.sums(origins_[lane], threads_);
  }

  void sum_from_centroid(int lane) {
    origins_[lane].x += sums_[lane].x / sums_[lane].weight;
    if (constant_target()) {
      const Block alone = {first_ + lane, 1, false, origins_ + lane, sums_ + lane, nullptr};
      return shared_->sum(alone, alone);
    }
    origins_[lane].y += sums_[lane].y / sums_[lane].weight;
    sum_alone(lane, false);
  }

  // Returns the sum of squares about the origin, and fills in the mean and the sum of squares
  // about that mean.
  QJ_INLINE F centre(const F (&sum)[D], const F (&squares)[D], F (&mean)[D], F& centred) {
    F raw = 0, shift = 0;
    const F centring = center_ ? inverse_weight_ : 0;
    QJ_UNROLL for (int i = 0; i < D; ++i) {
      mean[i] = sum[i] * centring;
      raw = raw + squares[i], shift = shift + sum[i] * mean[i];
    }
    centred = max(raw - shift, 0);
    return raw;
  }

  void centre_target() {
    inverse_weight_ = F::where(lanes_.weight <= 0, 0, 1 / lanes_.weight);
    raw_y_ = centre(lanes_.y, lanes_.yy, mean_y_, squares_y_);
  }

  // Returns the lanes in which centring cancelled too much.
  F::Mask centre_sums() {
    if (!constant_target()) centre_target();
    const F raw_x = centre(lanes_.x, lanes_.xx, mean_x_, squares_x_);
    poison_ = nan_unless_finite(raw_x + raw_y_ + lanes_.weight);
    QJ_UNROLL for (int j = 0; j < D; ++j) {
      QJ_UNROLL for (int i = 0; i < D; ++i) {
        covariance_[i][j] = lanes_.xy[j][i] - lanes_.x[i] * mean_y_[j] + poison_;
      }
    }
    constexpr double kMost = kMostCancellation<T>;
    return min(squares_x_ * kMost - raw_x, squares_y_ * kMost - raw_y_) < 0;
  }

  // With a shared target the first sums are already there.
  void reduce(bool needs_sums) {
    bool in_lanes = shared_ && shared_->in_lanes();
    if constexpr (kFloat64 && D == 3) {
      if (in_double_lanes()) {
        double_lanes_.sum(shared_->converted(), call_.operands[kMobile], first_, count_, pivots_, lanes_);
        scatter(pivots_, [&](int lane) -> auto& { return origins_[lane].x; });
        in_lanes = true;
      }
    }
    if constexpr (!kFloat64) {
      if (needs_sums && count_ == F::kCount) {
        in_lanes = ShortItems<D>::sum(call_, first_, center_, origins_, lanes_);
      }
    }
    for (int lane = 0; needs_sums && !in_lanes && lane < count_; ++lane) sum_alone(lane, true);
    // An item with its own weights may keep points far from the shared origin, and then starts
    // afresh. A pivot of tiny weight can lie so far out that even the first centroid is rough.
    for (int attempt = shared_ && !constant_target() ? -1 : 0;; ++attempt) {
      if (!in_lanes) lanes_.read_mobile(sums_);
      if (!in_lanes && !constant_target()) lanes_.read_target(sums_);
      const F::Mask cancelled = centre_sums();
      if (attempt == 2 || !cancelled.any()) return;
      if (in_lanes) lanes_.write(sums_), in_lanes = false;
      for (int lane = 0; lane < count_; ++lane) {
        if (cancelled[lane]) attempt < 0 ? sum_alone(lane, true) : sum_from_centroid(lane);
      }
    }
  }

  // A mirror image negates every axis in 3D and the last one otherwise.
  static bool mirrors(int axis) { return D == 3 || axis == D - 1; }

  // Rounding to float32 gives a line a little thickness, which must not decide its twist. That
  // moves the eigenvalues in proportion to how far the other set is from a line.
  F tie() const {
    if (kFloat64 || D != 3) return kTie<F>;
    F explained = 0;
    QJ_UNROLL for (int i = 0; i < D; ++i) {
      QJ_UNROLL for (int j = 0; j < D; ++j) { explained = explained + covariance_[i][j] * covariance_[i][j]; }
    }
    const F unexplained = 1 - explained / max(squares_x_ * squares_y_, 1e-300);
    return kTie<Lanes<T>> * sqrt(max(unexplained, 0)) + 1e-11;
  }

  // The best fit of one handedness, and its sum of square residuals.
  struct Hand {
    Solution<F, D> best;
    F scale, squares;
  };

  void mirror_covariance(const F& is_mirrored) {
    for (int i = 0; i < D * D; ++i) {
      if (mirrors(i / D)) covariance_[i / D][i % D] = covariance_[i / D][i % D] * (1 - 2 * is_mirrored);
    }
  }

  QJ_INLINE void scale_and_squares(Hand& hand) const {
    hand.scale = 1 + poison_;
    if (const int64_t kind = call_.options[kScale]) {
      const F best =
          kind == kSymmetricScale ? sqrt(squares_y_) / sqrt(squares_x_) + poison_ : hand.best.score / squares_x_;
      hand.scale = F::where(0 < squares_x_, best, hand.scale);
    }
    // From double sums this difference keeps all the digits of float32, but half those of float64.
    hand.squares = squares_y_ + hand.scale * (hand.scale * squares_x_ - 2 * hand.best.score);
  }

  // `is_mirrored` tells where the covariance is that of the mirror image.
  QJ_INLINE void solve_hand(Hand& hand, const F& is_mirrored, bool mirrors_any, bool with_rotation,
                            bool with_residuals) {
    if (D != 3 || with_rotation) {
      solve(covariance_, hand.best, call_.results[kGap], tie());
    } else if constexpr (D == 3) {
      hand.best.score = top_eigenvalue(covariance_);
    }
    scale_and_squares(hand);
    for (int i = 0; with_rotation && mirrors_any && i < D * D; ++i) {
      F& entry = hand.best.rotation[i / D][i % D];
      if (mirrors(i % D)) entry = entry * (1 - 2 * is_mirrored);
    }
    if (with_residuals) sum_residuals(hand.best, hand.scale, hand.squares);
  }

  // 1 where the mirror image fits better by more than rounding, as in _modes/points/kernels.py.
  F better_mirrored() {
    // In 3D the determinant decides, unless it is so small that the two fits are nearly as good.
    F clear = 0, by_determinant = 0;
    if constexpr (D == 3) {
      const F(&e)[3][3] = covariance_;
      F determinant = 0, norm = 0;
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        const int j = (i + 1) % 3, k = (i + 2) % 3;
        determinant = determinant + e[0][i] * (e[1][j] * e[2][k] - e[1][k] * e[2][j]);
        norm = norm + e[i][0] * e[i][0] + e[i][1] * e[i][1] + e[i][2] * e[i][2];
      }
      // The least singular value is at least twice the determinant over that norm.
      clear = F::where(16 * kEps * (squares_x_ + squares_y_) * norm < abs(determinant), 1, 0);
      by_determinant = F::where(determinant < 0, 1, 0);
      if (std::count(clear.at(0), clear.at(0) + count_, 1.0) == count_) return by_determinant;
    }
    F rmsd[2];
    for (int is_mirrored = 0; is_mirrored < 2; ++is_mirrored) {
      Hand hand;
      solve_hand(hand, is_mirrored, is_mirrored, kFloat64, kFloat64);
      rmsd[is_mirrored] = sqrt(max(hand.squares, 0));
      mirror_covariance(1);
    }
    const auto is_better = rmsd[1] < rmsd[0] - 8 * kEps * (sqrt(squares_y_) + rmsd[0]);
    return F::where(0 < clear, by_determinant, F::where(is_better, 1, 0));
  }

  void fit(bool needs_sums = true) {
    reduce(needs_sums && !shared_);
    const bool mirrors_any = call_.options[kMirror] || call_.options[kEitherHand];
    const F is_mirrored = call_.options[kEitherHand] ? better_mirrored() : F(mirrors_any);
    if (mirrors_any) mirror_covariance(is_mirrored);

    Hand hand;
    const bool with_motion = wanted_ & ~kDistances;
    solve_hand(hand, is_mirrored, mirrors_any, with_motion || kFloat64, kFloat64 && wanted_ & kDistances);
    if (with_motion) store_fit(hand.best, hand.scale, is_mirrored);
    residuals_ = max(hand.squares, 0), mean_square_ = residuals_ * inverse_weight_ + poison_;
    store_distances(mean_square_);
  }

  void sum_residuals(const Solution<F, D>& best, const F& scale, F& squares) {
    if constexpr (kFloat64 && D == 3) {
      if (in_double_lanes()) {
        // A lane that was summed again has another origin by now.
        F matrix[D][D], from_pivots[D];
        gather(from_pivots, [&](int lane) { return origins_[lane].x; });
        for (int i = 0; i < D; ++i) {
          from_pivots[i] = (from_pivots[i] - pivots_[i]) + mean_x_[i];
          for (int j = 0; j < D; ++j) matrix[i][j] = scale * best.rotation[i][j];
        }
        squares = double_lanes_.residuals(shared_->converted(), matrix, from_pivots, mean_y_);
        return;
      }
    }
    for (int lane = 0; lane < count_; ++lane) {
      double matrix[D][D];
      Double4 shift = {};
      for (int i = 0; i < D; ++i) {
        shift[i] = mean_y_[i][lane];
        for (int j = 0; j < D; ++j) {
          matrix[i][j] = scale[lane] * best.rotation[i][j][lane];
          shift[i] -= matrix[i][j] * mean_x_[j][lane];
        }
      }
      const PointPair<T, D> points = pair(lane);
      if constexpr (kFloat64 && D == 3) {
        if (!points.mask && points.length >= 4) {
          const int64_t next = std::min(first_ + count_ + lane, call_.items - 1);
          const T* upcoming = call_.operands[kMobile].item<T>(next);
          const CentredTarget* target = shared_ ? shared_->centred() : nullptr;
          const Double4 centroid = origins_[lane].x + Double4{mean_x_[0][lane], mean_x_[1][lane], mean_x_[2][lane]};
          // Within 16 radii of 0, rounding the centroid costs under 8 eps of a radius.
          const double reach = 256 * squares_x_[lane] * inverse_weight_[lane];
          squares[lane] = target && sum_first<3>(centroid * centroid) <= reach
                              ? target->residuals(points.mobile, centroid, matrix, upcoming)
                              : residuals_by_four(points, origins_[lane], matrix, shift, upcoming, threads_);
          continue;
        }
      }
      squares[lane] = points.residuals(origins_[lane], matrix, shift, threads_).squares;
    }
  }

  // Moves the block's points while they are still in cache.
  void move(const F (&rotation)[D][D], const F (&translation)[D], const F& scale) const {
    for (int lane = 0; lane < count_; ++lane) {
      const int64_t length = call_.points_in(first_ + lane);
      if (!length) continue;
      const Motion<T, D> motion([&](int i, int j) { return T(rotation[i][j][lane]); },
                                [&](int i) { return T(translation[i][lane]); }, T(scale[lane]));
      const T* points = call_.operands[kMobile].item<T>(first_ + lane);
      T* out = static_cast<T*>(call_.results[kMoved]) + call_.first_point(first_ + lane) * D;
      const int64_t next = std::min(first_ + count_ + lane, call_.items - 1);
      const T* upcoming = call_.operands[kMobile].item<T>(next);
      auto part = [&](int64_t begin, int64_t end) {
        motion.apply(points + begin * D, end - begin, out + begin * D, upcoming + begin * D);
      };
      threads_ ? threads_->for_each_apart(length, kGrain, part) : part(0, length);
    }
  }

  void store_fit(const Solution<F, D>& best, const F& scale, const F& is_mirrored) const {
    F centroid_x[D], centroid_y[D], translation[D];
    gather(centroid_x, [&](int lane) { return origins_[lane].x; });
    gather(centroid_y, [&](int lane) { return origins_[lane].y; });
    const F::Mask empty = lanes_.weight <= 0;
    for (int i = 0; i < D; ++i) {
      centroid_x[i] = F::where(empty, 0, centroid_x[i]) + mean_x_[i] + poison_;
      centroid_y[i] = F::where(empty, 0, centroid_y[i]) + mean_y_[i] + poison_;
    }
    for (int i = 0; i < D; ++i) {
      F moved = 0;
      QJ_UNROLL for (int j = 0; j < D; ++j) moved = moved + best.rotation[i][j] * centroid_x[j];
      translation[i] = centroid_y[i] - scale * moved;
    }
    const F noise = 16 * kEps * sqrt(squares_x_) * sqrt(squares_y_);
    const F gap = F::where(best.score <= noise, 0, best.gap);
    store<D * D>(kRotation, &best.rotation[0][0]);
    store<D>(kTranslation, translation);
    store(kScaleFactor, &scale);
    store<Solution<F, D>::kQuaternionSize>(kQuaternion, best.quaternion);
    store(kScore, &best.score);
    store(kGap, &gap);
    const F valid = F::where(0 < lanes_.weight + poison_, 1, 0);
    store_items<bool, 1>(call_.results[kValid], first_, count_, &valid);
    const F reflected = is_mirrored * valid;
    store_items<bool, 1>(call_.results[kReflected], first_, count_, &reflected);
    if (wanted_ & 1 << kMoved) move(best.rotation, translation, scale);
    if (!(wanted_ & kMoments)) return;

    // These are means, which stay in the range of float32 whatever the weights.
    F covariance[D * D];
    for (int i = 0; i < D * D; ++i) covariance[i] = covariance_[i / D][i % D] * inverse_weight_;
    const F mean_x = squares_x_ * inverse_weight_, mean_y = squares_y_ * inverse_weight_;
    store(kWeight, &lanes_.weight);
    store<D>(kMobileCentroid, centroid_x);
    store<D>(kTargetCentroid, centroid_y);
    store(kMobileSquares, &mean_x);
    store(kTargetSquares, &mean_y);
    store<D * D>(kCovariance, covariance);
  }

  const Call& call_;
  const SharedTarget<T, D>* shared_;
  const Threads* threads_;
  const bool center_;
  unsigned wanted_ = 0;
  int64_t first_ = 0;
  int count_ = 0;

  Origins origins_[F::kCount] = {};
  PointSums<D> sums_[F::kCount] = {};
  LaneSums<D> lanes_ = {};
  DoubleLanes double_lanes_;
  F pivots_[D];
  F poison_;  // 0 for an item that is finite throughout, else NaN
  F inverse_weight_, mean_x_[D], mean_y_[D], squares_x_, squares_y_, raw_y_;
  F covariance_[D][D], residuals_, mean_square_;
};

}  // namespace

void fit_points(const Call& call) { dispatch<FitPoints>(call, call.length('D')); }

}  // namespace quatjax
