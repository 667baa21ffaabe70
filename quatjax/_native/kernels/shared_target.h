// The sums of point_sums.h, faster, for a long batch with one target. That target is centred and
// converted once, and two items go through the loop together so that they share its loads.
// With AVX-512, most float32 batches go to the loops in avx512/ instead.
#pragma once

#include <optional>

#include "kernels/avx512/eight_items.h"
#include "kernels/avx512/eight_points.h"
#include "kernels/double_lanes.h"
#include "kernels/point_sums.h"
#include "kernels/residuals_by_four.h"
#include "kernels/short_items.h"

namespace quatjax {

template <class T, int D>
class SharedTarget {
 public:
  SharedTarget(const Call& call, int64_t length)
      : call_(call), per_item_(!call.operands[kWeights].shared() || !call.operands[kMask].shared()) {
    PointPair<T, D> pair(call, 0);
    pair.mobile = pair.target;
    if (per_item_) pair.weights = nullptr, pair.mask = nullptr;
    const Origins pivots = pair.pivots();
    const PointSums<D> rough = sums_of(pair, pivots);
    origin_ = rough.weight > 0 ? pivots.y + rough.y / rough.weight : pivots.y;
    sums_ = sums_of(pair, {origin_, origin_});
    far_square_ = kMostCancellation<T> / (D + 1) * sum_first<D>(sums_.yy) / sums_.weight;
    target_.length = length;
    convert(pair);
    if constexpr (sizeof(T) == 8 && D == 3) {
      if (!call.operands[kWeights] && !call.operands[kMask]) {
        centred_.emplace(pair.target, length, origin_, sums_.y / sums_.weight);
      }
    }
    in_lanes_ = sizeof(T) == 4 && ShortItems<D>::takes(call);
    if constexpr (kByEight) {
      // The loop here skips what a shared mask leaves out, and so wins with a sparse one.
      const bool dense = 2 * target_.kept > length;
      in_lanes_ = dense && length < kLongItem;
      if (dense && !in_lanes_ && length <= EightPoints<D>::kLongest) eight_.emplace(pair, origin_);
    }
  }

  bool usable() const { return per_item_ ? kTakesItemWeights && std::isfinite(far_square_) : sums_.weight > 0; }
  // Whether `origin` and `sums` hold for every item. They do unless weights or masks differ.
  bool constant() const { return !per_item_; }
  // Whether a block's first sums are best taken straight into its `lanes`.
  bool in_lanes() const { return sizeof(T) == 4 && in_lanes_; }
  Double4 origin() const { return origin_; }
  const PointSums<D>& sums() const { return sums_; }
  const ConvertedTarget& converted() const { return target_; }
  // Whether the loops of double_lanes.h serve instead of those here.
  bool suits_double_lanes() const { return centred_ && target_.length <= DoubleLanes::kLongest; }
  const CentredTarget* centred() const { return centred_ ? &*centred_ : nullptr; }

  // The items from `first` on, their origins and their sums.
  struct Block {
    int64_t first;
    int count;
    bool choose_origins;
    Origins* from;
    PointSums<D>* out;
    LaneSums<D>* lanes;  // if not null, the sums go here instead
  };

  // Sums each item of `a` beside one of `b`, which is no longer, and may be the same block. It
  // leaves the target's sums alone if they are `constant`.
  void sum(const Block& a, const Block& b) const {
    const bool weighted = bool(call_.operands[kWeights]), masked = bool(call_.operands[kMask]);
    if constexpr (kTakesItemWeights) {
      if (per_item_ && weighted && masked) return sum < kPerItem | kWeighted | kMasked > (a, b);
      if (per_item_) return masked ? sum < kPerItem | kMasked > (a, b) : sum < kPerItem | kWeighted > (a, b);
    }
    if (weighted) return masked ? sum < kWeighted | kMasked > (a, b) : sum<kWeighted>(a, b);
    masked ? sum<kMasked>(a, b) : sum<0>(a, b);
  }

 private:
  // Weights or masks that differ between items need a spare lane, and digits to spare too, since
  // each item then has a target centroid of its own.
  static constexpr bool kTakesItemWeights = sizeof(T) == 4 && D < 4;
  static constexpr bool kByEight = kAvx512 && sizeof(T) == 4;
  // Further copies of the loop speed up the common case, and would double the build for the rest.
  static constexpr bool kSpecialised = D == 3 && !kByEight;

  struct Item {
    const T *mobile, *weights;
    const uint8_t* mask;
    Double4 origin;
  };

  struct TwoSums {
    Double4 x[2], xx[2], xy[2][D];

    QJ_INLINE void operator+=(const TwoSums& other) {
      QJ_UNROLL for (int e = 0; e < 2; ++e) {
        x[e] += other.x[e], xx[e] += other.xx[e];
        QJ_UNROLL for (int j = 0; j < D; ++j) xy[e][j] += other.xy[e][j];
      }
    }
  };

  __attribute__((noinline)) static PointSums<D> sums_of(const PointPair<T, D>& pair, Origins from) {
    return pair.sums(from, nullptr);
  }

  void convert(const PointPair<T, D>& pair) {
    double nearest = INFINITY;
    target_.points.reserve(D * target_.length);
    for (int64_t k = 0; k < target_.length; ++k) {
      stop_if_interrupted(k);
      if (pair.mask && !pair.mask[k]) continue;
      const Double4 y = load_exactly<D>(pair.target + k * D) - origin_;
      const double square = sum_first<D>(y * y);
      for (int j = 0; j < D; ++j) target_.points.push_back(y[j]);
      if (pair.weights) target_.weights.push_back(pair.weights[k]);
      if (pair.mask) target_.offsets.push_back(k * D);
      if (per_item_) target_.squares.push_back(Double4{1, 1, 1, square});
      if (pair.counts(k) && square < nearest) nearest = square, target_.pivot = k * D;
      ++target_.kept;
    }
  }

  template <int Flags>
  QJ_INLINE Item item(const Block& block, int lane) const {
    const int64_t index = block.first + lane;
    Item out = {call_.operands[kMobile].item<T>(index), nullptr, nullptr, block.from[lane].x};
    if constexpr (Flags & kPerItem) {
      const PointPair<T, D> pair(call_, index);
      out = {pair.mobile, pair.weights, pair.mask, pair.pivots().x};
      block.from[lane].y = origin_;
    } else if (block.choose_origins) {
      out.origin = load_exactly<D>(out.mobile + target_.pivot);
    }
    // Subtracting a pivot takes a fifth of the loop's time, and float32 near 0 can do without.
    if (sizeof(T) == 4 && block.choose_origins && !any(out.origin * out.origin > far_square_)) {
      out.origin = Double4{};
    }
    block.from[lane].x = out.origin;
    return out;
  }

  template <int Flags>
  __attribute__((noinline)) void sum(const Block a, const Block b) const {
    if constexpr (kByEight) {
      if (a.lanes) return sum_in_lanes<Flags>(a), sum_in_lanes<Flags>(b);
      if (eight_) return sum_by_eight<Flags>(a, b);
    } else if constexpr (sizeof(T) == 4 && !Flags) {
      if (a.lanes) return sum_short(a), sum_short(b);
    }
    for (int lane = 0; lane < a.count; ++lane) {
      const Block& other = lane < b.count ? b : a;
      const Item items[2] = {item<Flags>(a, lane), item<Flags>(other, lane)};
      PointSums<D>* const out[2] = {a.out + lane, other.out + lane};
      if constexpr (kSpecialised && sizeof(T) == 4) {
        if (!any((items[0].origin != 0) | (items[1].origin != 0))) {
          sum_two<Flags>(items, out);
          continue;
        }
      }
      sum_two<Flags | kShifted>(items, out);
    }
  }

  void sum_short(const Block& block) const {
    if (!block.count) return;
    Lanes<double> origins[D];
    ShortItems<D>::sum_against(target_, call_.operands[kMobile], block.first, block.count, origins, *block.lanes);
    scatter(origins, [&](int lane) -> auto& { return block.from[lane].x; });
  }

  template <int Flags>
  void sum_in_lanes(const Block& block) const {
    if (!block.count) return;
    Lanes<double> origins[D];
    for (int part = 0; part < Lanes<double>::kParts; ++part) {
      sum_eight_items<Flags>(call_, target_, block.first + 8 * part, block.first + block.count - 1, part, *block.lanes,
                             origins);
    }
    scatter(origins, [&](int lane) -> auto& { return block.from[lane].x; });
    for (int lane = 0; Flags & kPerItem && lane < block.count; ++lane) block.from[lane].y = origin_;
  }

  template <int Flags>
  QJ_INLINE void sum_by_eight(const Block& a, const Block& b) const {
    auto sum_one = [&](const Block& block, int lane) {
      const PointPair<T, D> pair(call_, block.first + lane);
      const Double4 origin = item<Flags>(block, lane).origin;
      any(origin != 0) ? eight_->template sum<Flags | kShifted>(pair, origin, block.out[lane])
                       : eight_->template sum<Flags>(pair, origin, block.out[lane]);
    };
    for (int lane = 0; lane < a.count; ++lane) {
      sum_one(a, lane);
      if (lane < b.count && b.first != a.first) sum_one(b, lane);
    }
  }

  template <int Flags>
  QJ_INLINE void sum_two(const Item (&items)[2], PointSums<D>* const (&out)[2]) const {
    auto keep_sums = [&](const TwoSums& two) QJ_LAMBDA {
      QJ_UNROLL for (int e = 0; e < 2; ++e) {
        out[e]->x = two.x[e], out[e]->xx = two.xx[e];
        QJ_UNROLL for (int j = 0; j < D; ++j) out[e]->xy[j] = two.xy[e][j];
        if constexpr (Flags & kPerItem) {
          QJ_UNROLL for (int j = 0; j < D; ++j) out[e]->y[j] = two.xy[e][j][3];
          out[e]->yy = Double4{two.x[e][3], 0, 0, 0};
          out[e]->weight = Flags & kWeighted && is_negative(items[e]) ? kNaN : two.xx[e][3];
        }
      }
    };
    const int64_t kept = target_.kept;
    if (kept <= kLeafSize<T>) {
      return keep_sums(kSpecialised ? leaf<Flags>(items[0], items[1], 0, kept)
                                    : called_leaf<Flags>(items[0], items[1], 0, kept));
    }
    keep_sums(sum_long<T>(kept, nullptr, [this, a = items[0], b = items[1]](auto begin, auto end) {
      return called_leaf<Flags>(a, b, begin, end);
    }));
  }

  // Whether a weight that the mask keeps is negative.
  bool is_negative(const Item& item) const {
    Vector<T, 4> least = {}, four;
    int64_t k = 0;
    for (; k + 4 <= target_.length; k += 4) {
      std::memcpy(&four, item.weights + k, sizeof four);
      least = four < least ? four : least;
    }
    for (k = least[0] + least[1] + least[2] + least[3] < 0 ? 0 : k; k < target_.length; ++k) {
      if (item.weights[k] < 0 && (!item.mask || item.mask[k])) return true;
    }
    return false;
  }

  template <int Flags>
  __attribute__((noinline)) TwoSums called_leaf(Item a, Item b, int64_t begin, int64_t end) const {
    return leaf<Flags>(a, b, begin, end);
  }

  template <int Flags>
  QJ_INLINE TwoSums leaf(const Item& a, const Item& b, int64_t begin, int64_t end) const {
    constexpr bool kItemMask = Flags & kPerItem && Flags & kMasked;
    const double *points = target_.points.data(), *weights = target_.weights.data();
    const int64_t* offsets = target_.offsets.data();
    const Double4* squares = target_.squares.data();
    auto at = [&](const Item& item, int64_t k)
                  QJ_LAMBDA { return item.mobile + (Flags & kMasked && !kItemMask ? offsets[k] : k * D); };
    // Cleared as a whole, the sums would go through memory.
    TwoSums two;
    QJ_UNROLL for (int e = 0; e < 2; ++e) {
      two.x[e] = two.xx[e] = Double4{};
      QJ_UNROLL for (int j = 0; j < D; ++j) two.xy[e][j] = Double4{};
    }
    // Returns the weighted point.
    auto add_squares = [&](int e, const Item& item, int64_t k, Double4 x) QJ_LAMBDA {
      if constexpr (Flags & kShifted) x -= item.origin;
      // A 1 in the last lane makes the same products sum the weights and the target.
      if constexpr (Flags & kPerItem) x = with_last_one(x);
      if constexpr (kItemMask) x = keep(x, mask_bits(item.mask[k]));
      Double4 wx = x;
      if constexpr (Flags & kWeighted) {
        wx *= Flags & kPerItem ? splat(item.weights[k]) : splat(weights[k]);
      }
      if constexpr (kItemMask && Flags & kWeighted) wx = keep(wx, mask_bits(item.mask[k]));
      two.x[e] += Flags & kPerItem ? wx * squares[k] : wx, two.xx[e] += wx * x;
      return wx;
    };
    auto add = [&](int64_t k, Double4 of_a, Double4 of_b) QJ_LAMBDA {
      of_a = add_squares(0, a, k, of_a), of_b = add_squares(1, b, k, of_b);
      QJ_UNROLL for (int j = 0; j < D; ++j) {
        two.xy[0][j] += of_a * points[k * D + j], two.xy[1][j] += of_b * points[k * D + j];
      }
    };
    int64_t k = begin;
    for (; k + 4 < end; k += 4) {
      QJ_UNROLL for (size_t byte = 0; byte < 4 * D * sizeof(T); byte += 64) {
        prefetch(at(a, k), byte), prefetch(at(b, k), byte);
      }
      QJ_UNROLL for (int i = 0; i < 4; ++i) add(k + i, load4(at(a, k + i)), load4(at(b, k + i)));
    }
    for (; k + 1 < end; ++k) add(k, load4(at(a, k)), load4(at(b, k)));
    add(k, load_exactly<D>(at(a, k)), load_exactly<D>(at(b, k)));
    return two;
  }

  const Call& call_;
  const bool per_item_;
  PointSums<D> sums_;
  Double4 origin_;
  double far_square_;  // a coordinate whose square exceeds this is too far from 0
  ConvertedTarget target_;
  std::optional<CentredTarget> centred_;
  bool in_lanes_ = false;
  std::optional<EightPoints<D>> eight_;
};

}  // namespace quatjax
