// Fits many small seeds, refits the best on the points that agree, and returns the weights of the
// best fit of all. _algorithms/search/ defines it, and gives it its seeds and its plan.
#include <array>

#include "kernels/search_points.h"

namespace quatjax {
namespace {

constexpr int kMobile = kSearchFit.operand("mobile"), kTarget = kSearchFit.operand("target"),
              kMask = kSearchFit.operand("mask"), kRadius = kSearchFit.operand("radius"),
              kSeeds = kSearchFit.operand("seeds"), kPlan = kSearchFit.operand("plan");
constexpr int kSmooth = kSearchFit.option("smooth"), kTriples = kSearchFit.option("triples"),
              kScale = kSearchFit.option("scale");
constexpr int kWeights = kSearchFit.result("weights");

// These are explained in plans.py.
constexpr int64_t kShortestFragment = 3, kSample = 2048, kMostRounds = 256, kFewestSurvivors = 8;
constexpr int64_t kUsualChain = 256, kVeryShortChain = 32, kMostRoundsOfFragments = 12;
constexpr double kSame = 1e-5, kSettled = 1e-8, kCertainty = 14;
constexpr double kRoundShifts[3] = {0.8191725134, 0.6710436067, 0.5497004779};

double shifted(double share, int round, int axis) {
  share += round * kRoundShifts[axis];
  return share > 1 ? share - std::floor(share) : share;
}

template <class T, class R>
class Search {
  using F = Lanes<R>;
  using Point = typename SearchPoints<R>::Point;

 public:
  explicit Search(const Call& call) : call_(call) {}

  void run(int64_t item) {
    const int64_t length = call_.length('N');
    weights_ = static_cast<T*>(call_.results[kWeights]) + item * length;
    const bool finite = points_.read(call_.operands[kMobile].item<T>(item), call_.operands[kTarget].item<T>(item),
                                     call_.operands[kMask].item<uint8_t>(item), length,
                                     *call_.operands[kRadius].item<T>(item), call_.options[kScale]);
    std::fill_n(weights_, length, 0);
    if (!finite || !points_.size()) return;
    best_score_ = -1, tries_ = {}, best_count_ = 0;
    const T *seeds = call_.operands[kSeeds].item<T>(item), *plan = call_.operands[kPlan].item<T>(item);
    call_.options[kTriples] ? points_.in_columns() : sum_from_the_start();
    most_at_first_ = -1, least_at_first_ = points_.votes;
    for (int round = 0; !round || !is_done(round); ++round) {
      stop_if_interrupted();
      const double stretch = 0.5 + shifted(0.5, round, 1);
      fit_seeds(seeds, round);
      for (const T* step = plan; step < plan + 6 * call_.length('P'); step += 6) {
        keep_best(step[0]);
        if (step == plan && !is_worth_refitting()) break;
        refit(step[1], {R(1 + (step[2] - 1) * stretch), R(step[3]), R(step[4]), R(step[5])},
              step[0] > kFewestSurvivors ? sample() : points_.size());
        if (holds_all(best_count_)) return;
      }
    }
  }

 private:
  using Triple = std::array<int64_t, 3>;
  struct Candidate {
    Transform<R> motion;
    R rank;
  };

  int64_t sample() const { return call_.options[kTriples] ? std::min(kSample, points_.size()) : points_.size(); }

  // No fit can then do better.
  bool holds_all(R count) const { return !call_.options[kSmooth] && count >= points_.votes * (1 - 1e-9); }

  // Refits on many points take most of a round. Where there are many rounds, nearly all of them
  // hold only what agrees by chance, and so do no better than an earlier one did before its refits.
  bool is_worth_refitting() {
    if (sample() == points_.size()) return true;
    R best = 0;
    for (const Candidate& candidate : candidates_) best = std::max(best, points_.votes_for(candidate.motion));
    least_at_first_ = std::min(least_at_first_, best);
    const bool is_record = best > std::exchange(most_at_first_, std::max(most_at_first_, best));
    return is_record || best > 2 * std::max<R>(least_at_first_, 3);
  }

  static Transform<F> in_lanes(const Candidate* candidates, int count) {
    Transform<F> out;
    for (int lane = 0; lane < F::kCount; ++lane) {
      const Transform<R>& motion = candidates[std::min(lane, count - 1)].motion;
      QJ_UNROLL for (int i = 0; i < 9; ++i) out.matrix[i / 3][i % 3][lane] = motion.matrix[i / 3][i % 3];
      QJ_UNROLL for (int i = 0; i < 3; ++i) out.shift[i][lane] = motion.shift[i];
    }
    return out;
  }

  static Candidate from_lane(const Transform<F>& motion, int lane, R rank) {
    Candidate out = {{}, rank == rank ? rank : -1};
    QJ_UNROLL for (int i = 0; i < 9; ++i) out.motion.matrix[i / 3][i % 3] = motion.matrix[i / 3][i % 3][lane];
    QJ_UNROLL for (int i = 0; i < 3; ++i) out.motion.shift[i] = motion.shift[i][lane];
    return out;
  }

  F rank_of(const typename SearchPoints<R>::Measured& measured) const {
    return call_.options[kSmooth] ? measured.closeness : measured.count + measured.closeness;
  }

  // A fragment's sums are the difference of two of these.
  void sum_from_the_start() {
    resize_interruptibly(running_, points_.size() + 1), running_[0] = {};
    for (int64_t k = 0; k < points_.size(); ++k) {
      double terms[kTerms];
      stop_if_interrupted(k), points_.terms_of(points_.points[k], terms);
      QJ_UNROLL for (int i = 0; i < kTerms; ++i) running_[k + 1][i] = running_[k][i] + terms[i];
    }
  }

  void sum_fragment(const T* seed, int round, F (&sums)[kTerms], int lane) const {
    const int64_t size = points_.size();
    const int64_t length = std::min(size, std::max(kShortestFragment, int64_t(seed[1] * size + seed[2])));
    const int64_t start = std::min<int64_t>(size - length, shifted(seed[0], round, 0) * (size - length + 1));
    QJ_UNROLL for (int i = 0; i < kTerms; ++i) sums[i][lane] = running_[start + length][i] - running_[start][i];
  }

  // The square distances of the points from `k` on to one point: among the mobile ones, and the targets.
  QJ_INLINE std::array<F, 2> squares_to(const Point& p, int64_t k) const {
    std::array<F, 2> squares = {0, 0};
    QJ_UNROLL for (int i = 0; i < 3; ++i) {
      const F x = points_.column(i, k) - p.x[i], y = points_.column(3 + i, k) - p.y[i];
      squares[0] = squares[0] + x * x, squares[1] = squares[1] + y * y;
    }
    return squares;
  }

  // It is at most 0 where the targets are over 1 apart, and the two distances differ by at most 1.
  // The distances come as squares, which spares their roots.
  static QJ_INLINE F disagreement(const F& mobile, const F& target) {
    const F difference = mobile - target;
    return F::where(1 < target, difference * difference - 2 * (mobile + target) + 1, 1);
  }

  // The first point from `start` on, in a circle, that agrees; or else that at `start`.
  template <class Disagreement>
  QJ_INLINE int64_t first_from(int64_t start, int64_t& tries, const Disagreement& from) const {
    const int64_t size = points_.size(), most = sample();
    for (int64_t done = 0, k = start; done < most; done += F::kCount, k += F::kCount) {
      if (k >= size) k %= size;
      const auto agrees = from(k) <= 0;
      if (!agrees.any()) continue;
      for (int lane = 0; lane < F::kCount && done + lane < most; ++lane) {
        if (agrees[lane]) return tries += done + lane + 1, (k + lane) % size;
      }
    }
    return tries += most, start;
  }

  Triple drawn_triple(const T* seed, int round) const {
    auto drawn = [&](int i) {
      return std::min<int64_t>(points_.size() - 1, shifted(seed[i], round, i) * points_.size());
    };
    return {drawn(0), drawn(1), drawn(2)};
  }

  Triple agreeing_triple(const T* seed, int round) {
    const bool with_scale = call_.options[kScale];
    Triple triple = drawn_triple(seed, round);
    const Point& a = points_.points[triple[0]];
    triple[1] = first_from(triple[1], tries_[0], [&](int64_t k) QJ_LAMBDA {
      const auto [mobile, target] = squares_to(a, k);
      // With a scale any two pairs agree, unless they share a point.
      return with_scale ? F::where(0 < mobile, F::where(1 < target, 0, 1), 1) : disagreement(mobile, target);
    });
    const Point& b = points_.points[triple[1]];
    const auto sides = squares_to(a, triple[1]);
    const F square_scale = with_scale ? sides[1][0] / sides[0][0] : 1;
    triple[2] = first_from(triple[2], tries_[1], [&](int64_t k) QJ_LAMBDA {
      const auto to_a = squares_to(a, k);
      const F with_a = disagreement(square_scale * to_a[0], to_a[1]);
      if (!(with_a <= 0).any()) return with_a;
      const auto to_b = squares_to(b, k);
      return max(with_a, disagreement(square_scale * to_b[0], to_b[1]));
    });
    return triple;
  }

  void sum_points(const Triple& triple, F (&sums)[kTerms], int lane) const {
    R terms[3][kTerms];
    for (int i = 0; i < 3; ++i) points_.terms_of(points_.points[triple[i]], terms[i]);
    QJ_UNROLL for (int i = 0; i < kTerms; ++i) sums[i][lane] = terms[0][i] + terms[1][i] + terms[2][i];
  }

  bool is_done(int rounds) const {
    if (!call_.options[kTriples]) {
      const int64_t size = points_.size();
      return rounds >= std::min(kMostRoundsOfFragments, std::max(kUsualChain / size, size / kUsualChain));
    }
    const double seeds = rounds * call_.length('S'), share = std::max<double>(0, best_count_ - 2) / points_.votes;
    double chance = share;
    for (const int64_t tries : tries_) chance *= share / std::min(1.0, share + seeds / tries);
    return rounds >= kMostRounds || seeds >= 4 * std::pow(points_.size(), 3) || seeds * chance >= kCertainty;
  }

  void fit_seeds(const T* seeds, int round) {
    const int64_t count = call_.length('S');
    candidates_.clear();
    for (int64_t first = 0; first < count; first += F::kCount) {
      F sums[kTerms];
      for (int lane = 0; lane < F::kCount; ++lane) {
        const T* seed = seeds + 6 * std::min(first + lane, count - 1);
        if (call_.options[kTriples])
          sum_points(agreeing_triple(seed, round), sums, lane);
        else if (round % 2 && points_.size() <= kVeryShortChain)
          sum_points(drawn_triple(seed, round), sums, lane);
        else
          sum_fragment(seed + 3, round, sums, lane);
      }
      const Transform<F> motion = fit_from_sums(sums, call_.options[kScale]);
      const auto measured = points_.measure(motion, F::kCount, sample(), nullptr);
      const F rank = rank_of(measured);
      for (int lane = 0; lane < F::kCount; ++lane) candidates_.push_back(from_lane(motion, lane, rank[lane]));
      // The first fragment is the whole chain, and its refit is the same fit.
      if (!first && !round && !call_.options[kTriples] && holds_all(measured.count[0])) return candidates_.resize(1);
    }
  }

  // Candidates that rank alike have mostly come to the same fit, and one of them is enough.
  void keep_best(size_t count) {
    if (count >= candidates_.size()) return;
    order_.clear();
    for (const Candidate& candidate : candidates_) order_.push_back({-candidate.rank, order_.size()});
    std::sort(order_.begin(), order_.end());
    kept_.clear();
    for (size_t i = 0; i < order_.size() && kept_.size() < count; ++i) {
      if (!i || order_[i].first > order_[i - 1].first * R(1 - kSame)) kept_.push_back(candidates_[order_[i].second]);
    }
    std::swap(candidates_, kept_);
  }

  void refit(int repeats, const Rule<R>& rule, int64_t count) {
    for (size_t first = 0; first < candidates_.size(); first += F::kCount) {
      const int lanes = std::min<size_t>(F::kCount, candidates_.size() - first);
      Transform<F> motion = in_lanes(&candidates_[first], lanes);
      F rank = rank_of(points_.measure(motion, lanes, count, &rule, true));
      for (int left = repeats; left--;) {
        F sums[kTerms];
        points_.sum(lanes, count, sums);
        motion = fit_from_sums(sums, call_.options[kScale]);
        const auto measured = points_.measure(motion, lanes, count, left ? &rule : nullptr);
        const F before = std::exchange(rank, rank_of(measured));
        bool settled = true;
        int best_lane = -1;
        for (int lane = 0; lane < lanes; ++lane) {
          const R closeness = measured.closeness[lane];
          const R score = call_.options[kSmooth] ? closeness : measured.count[lane] + closeness / (count + 1);
          if (count == points_.size() && score > best_score_) {
            best_score_ = score, best_count_ = measured.count[lane], best_lane = lane;
          }
          settled &=
              (rule.smooth ? rank[lane] - before[lane] : std::abs(rank[lane] - before[lane])) <= kSettled * rank[lane];
        }
        if (best_lane >= 0) points_.write_weights(best_lane, weights_);
        if (settled) break;
      }
      for (int lane = 0; lane < lanes; ++lane) candidates_[first + lane] = from_lane(motion, lane, rank[lane]);
    }
  }

  const Call& call_;
  SearchPoints<R> points_;
  std::vector<std::array<double, kTerms>> running_;
  std::vector<Candidate> candidates_, kept_;
  std::vector<std::pair<R, int>> order_;
  std::array<int64_t, 2> tries_;  // for the second and the third points of all triples
  T* weights_;                    // of the best fit so far
  R best_score_, best_count_;
  R most_at_first_, least_at_first_;  // of the rounds' best votes before any refit
};

template <class T, class R>
void search_each(const Call& call) {
  const int64_t grain = std::clamp<int64_t>(call.items / (8 * call.threads.count), 1, 16);
  call.threads.for_each(call.items, grain, [&](int64_t begin, int64_t end) {
    Search<T, R> search(call);
    for (int64_t item = begin; item < end; ++item) search.run(item);
  });
}

}  // namespace

// The pairs that agree may be a small part of a wide scene, whose sums would cancel in float32.
void search_fit(const Call& call) {
  if (call.float64) return search_each<double, double>(call);
  call.options[kTriples] ? search_each<float, double>(call) : search_each<float, float>(call);
}

}  // namespace quatjax
