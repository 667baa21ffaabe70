// One item of `assign`: its blocks sorted into kinds, what it costs to pair two, and their fit.
#pragma once

#include <array>
#include <numeric>

#include "kernels/assign/assignment.h"
#include "kernels/solver.h"

namespace quatjax {

using Point3 = std::array<double, 3>;

struct Motion {
  double matrix[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  Point3 shift = {};

  QJ_INLINE Point3 operator()(const Point3& x) const {
    Point3 out = shift;
    QJ_UNROLL for (int i = 0; i < 9; ++i) out[i / 3] += matrix[i / 3][i % 3] * x[i % 3];
    return out;
  }
};

inline double square_distance(const Point3& a, const Point3& b) {
  return (a[0] - b[0]) * (a[0] - b[0]) + (a[1] - b[1]) * (a[1] - b[1]) + (a[2] - b[2]) * (a[2] - b[2]);
}

// The weighted sums over pairs of points from which their fit follows.
struct PairSums {
  double weight = 0, squares = 0;
  Point3 x = {}, y = {};
  double products[3][3] = {};

  QJ_INLINE void add(const Point3& mobile, const Point3& target, double w) {
    weight += w;
    QJ_UNROLL for (int i = 0; i < 3; ++i) {
      const double weighted = w * mobile[i];
      x[i] += weighted, y[i] += w * target[i], squares += weighted * mobile[i] + w * target[i] * target[i];
      QJ_UNROLL for (int j = 0; j < 3; ++j) products[i][j] += weighted * target[j];
    }
  }

  QJ_INLINE void add(const PairSums& other) {
    weight += other.weight, squares += other.squares;
    QJ_UNROLL for (int i = 0; i < 3; ++i) x[i] += other.x[i], y[i] += other.y[i];
    QJ_UNROLL for (int i = 0; i < 9; ++i) products[i / 3][i % 3] += other.products[i / 3][i % 3];
  }
};

// The weighted sum of the square distances of those pairs, after the motion.
inline double cost_after(const Motion& motion, const PairSums& sums) {
  double cost = sums.squares;
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    double along = sums.weight * motion.shift[i] / 2 - sums.y[i];
    QJ_UNROLL for (int j = 0; j < 3; ++j) {
      along += motion.matrix[i][j] * sums.x[j], cost -= 2 * motion.matrix[i][j] * sums.products[j][i];
    }
    cost += 2 * along * motion.shift[i];
  }
  return std::max(cost, 0.0);
}

// Several fits at once, each in a lane.
class Fits {
  using F = Lanes<double>;

 public:
  static constexpr int kMost = F::kCount;
  int count = 0;

  // With a `sign` of -1 the fit is a reflection.
  void add(const PairSums& sums, double sign) {
    const double inverse = sums.weight > 0 ? 1 / sums.weight : 0;
    Entry& entry = entries_[count] = {{}, {}, sums.squares, sums.weight, sign};
    for (int i = 0; i < 3; ++i) {
      entry.x[i] = sums.x[i] * inverse, entry.y[i] = sums.y[i] * inverse;
      entry.squares -= entry.x[i] * sums.x[i] + entry.y[i] * sums.y[i];
      for (int j = 0; j < 3; ++j) {
        const double value = sign * (sums.products[i][j] - entry.x[i] * sums.y[j]);
        // The spare lanes repeat the first, so that none takes the solver's longer ways.
        if (count)
          covariance_[i][j][count] = value;
        else
          covariance_[i][j] = value;
      }
    }
    ++count;
  }

  void run() { solve(covariance_, solution_, false); }
  double weight(int lane) const { return entries_[lane].weight; }
  double residual(int lane) const { return entries_[lane].squares - 2 * solution_.score[lane]; }

  Motion motion(int lane) const {
    const Entry& entry = entries_[lane];
    Motion out;
    for (int i = 0; i < 9; ++i) out.matrix[i / 3][i % 3] = entry.sign * solution_.rotation[i / 3][i % 3][lane];
    const Point3 turned = out(entry.x);
    for (int i = 0; i < 3; ++i) out.shift[i] = entry.y[i] - turned[i];
    return out;
  }

 private:
  struct Entry {
    Point3 x, y;
    double squares, weight, sign;
  };
  Entry entries_[kMost];
  F covariance_[3][3];
  Solution<F, 3> solution_;
};

// An item as it is given. Any but the points may be null.
template <class T>
struct GivenBlocks {
  const T *mobile, *target, *weights, *reach;
  const uint8_t* mask;
  const int64_t* labels[2];
};

// Both sides' blocks are numbered kind after kind, and their points have a radius of about 1.
class Blocks {
 public:
  // The blocks from `first` on, on both sides, have the same labels. In a partial search the side
  // with fewer of them ends in blanks, and the target has only so many `rows` that count.
  struct Kind {
    int first, count, rows;
  };
  static constexpr int kBlank = -1;
  // These are explained in limits.py.
  static constexpr int kMostChains = 32, kShortestChain = 8;

  int length;  // of a block
  std::vector<Kind> kinds;
  std::vector<int> given[2];  // for the mobile blocks and the target's, their places in the input
  std::vector<Point3> mobile, target;
  std::vector<double> weights;  // with the target's points
  // With a reach, the square at which a pair's cost levels off, and that of a missing point.
  double far_square;
  bool has_reach, is_partial, is_complete;  // whether every mobile point is there
  // This puts the mobile points back where they were given, beside the target's.
  Motion in_place;

  int count() const { return given[0].size(); }
  static bool is_there(const Point3& p) { return p[0] == p[0]; }

  // False for a bad item.
  template <class T>
  bool read(const GivenBlocks<T>& item, int blocks, int block_length, bool is_fitted, bool partial) {
    of_pairs_.clear();
    length = block_length, has_reach = item.reach, is_partial = partial;
    auto weight = [&](int64_t k) { return item.mask && !item.mask[k] ? 0.0 : item.weights ? item.weights[k] : 1.0; };
    given[0].clear(), given[1].clear();
    for (int block = 0; block < blocks; ++block) {
      bool counts = has_reach, exists = false;
      for (int64_t k = int64_t(block) * length, end = k + length; k < end; ++k) {
        const T* x = item.mobile + 3 * k;
        counts |= weight(k) != 0, exists |= x[0] == x[0];
        if (is_partial && (std::isinf(x[0]) || std::isinf(x[1]) || std::isinf(x[2]))) return false;
      }
      if (is_partial ? exists : counts) given[0].push_back(block);
      if (counts) given[1].push_back(block);
    }
    const int blanks = blocks - count();
    if (!count() || given[1].empty() || !sort_into_kinds(item.labels)) return false;
    if (std::count(given[0].begin(), given[0].end(), kBlank) > blanks) return false;

    mobile.resize(int64_t(count()) * length), target.resize(mobile.size()), weights.resize(mobile.size());
    is_complete = true;
    for (int64_t at = 0; at < int64_t(mobile.size()); ++at) {
      const int64_t block = length > 1 ? at / length : at, k = at - block * length;
      const T* x = item.mobile + 3 * (int64_t(std::max(0, given[0][block])) * length + k);
      const int64_t place = int64_t(std::max(0, given[1][block])) * length + k;
      const T* y = item.target + 3 * place;
      const bool has_x = given[0][block] != kBlank && std::isfinite(x[0]) && std::isfinite(x[1]) && std::isfinite(x[2]);
      weights[at] = given[1][block] == kBlank ? 0 : weight(place), is_complete &= has_x;
      mobile[at] = has_x ? Point3{x[0], x[1], x[2]} : Point3{NAN, NAN, NAN};
      target[at] = weights[at] ? Point3{y[0], y[1], y[2]} : Point3{};
      if (!(weights[at] >= 0)) return false;
    }
    if (!normalize(is_fitted, has_reach ? *item.reach : 0)) return false;
    return sum_all_pairs(), true;
  }

  // A few long blocks have the sums of every pair at hand, so a round does not read their points.
  bool are_chains() const { return !of_pairs_.empty(); }

  // For each point of a block of this kind, the mean of the target's weights.
  const double* usual_weights(const Kind& kind) const { return &usual_weights_[(&kind - kinds.data()) * length]; }

  // The table of a kind, with a row for each of the target's blocks. In a partial search a missing
  // point costs `missing_square`, or if that is NaN, as much as the others of its block.
  void fill_costs(const Kind& kind, const Motion& motion, double missing_square, Doubles* costs) {
    const int width = vectors_for(kind.count);
    missing_square_ = missing_square;
    if (are_chains()) return fill_from_sums(kind, motion, width, costs);
    moved_.assign(int64_t(3) * length * width, Doubles{});
    for (int j = 0; j < kind.count; ++j) {
      for (int64_t k = 0; k < length; ++k) {
        const Point3 x = motion(mobile[int64_t(kind.first + j) * length + k]);
        QJ_UNROLL for (int axis = 0; axis < 3; ++axis) reinterpret_cast<double*>(&moved_[(3 * k + axis) * width])[j] =
            x[axis];
      }
    }
    for (int i = 0; i < kind.count; ++i) {
      if (int64_t(kind.count) * length > 2048) stop_if_interrupted();
      const int64_t first = int64_t(kind.first + i) * length;
      Doubles* const row = costs + i * width;
      if (!is_complete || has_reach)
        fill_row<true>(first, length, width, row);
      else if (length > 1)
        fill_row<false>(first, length, width, row);
      else
        fill_row<false>(first, 1, width, row);
    }
  }

  // Adds the target's block i with the mobile block j. False if a point that counts is missing.
  QJ_INLINE bool add_pair(int i, int j, double factor, PairSums& sums) const {
    if (are_chains()) {
      const PairSums& known = of_pairs_[place_of_pair(i, j)];
      return sums.add(known), is_partial || known.weight == wanted_[i];
    }
    bool is_whole = true;
    for (int64_t k = 0, at = int64_t(i) * length; k < length; ++k, ++at) {
      const Point3& x = mobile[int64_t(j) * length + k];
      if (weights[at] && is_there(x))
        sums.add(x, target[at], factor * weights[at]);
      else
        is_whole &= !weights[at];
    }
    return is_whole || is_partial;
  }

  // With a reach: what this pair costs after the motion, and how much it counts in the next fit.
  std::pair<double, double> cost_and_factor(int i, int j, const Motion& motion) const {
    double sum = 0, found = 0, wanted = 0;
    for (int64_t k = 0, at = int64_t(i) * length; k < length; ++k, ++at) {
      const Point3& x = mobile[int64_t(j) * length + k];
      wanted += weights[at];
      if (is_there(x)) sum += weights[at] * square_distance(motion(x), target[at]), found += weights[at];
    }
    const double closeness = closeness_of(sum, found);
    return {sum * closeness + (wanted - found) * far_square, closeness * closeness};
  }

 private:
  // No pair that is whole costs as much. It is still so little that other costs keep their digits.
  static constexpr double kProhibitive = 1e7;

  template <class V>
  QJ_INLINE V closeness_of(V sum, V weight) const {
    return weight * far_square / (weight * far_square + sum + 1e-300);
  }

  int64_t place_of_pair(int i, int j) const { return first_pair_[i] + j; }

  void sum_all_pairs() {
    first_pair_.clear(), wanted_.clear();
    auto is_large = [](const Kind& kind) { return kind.count > kMostChains; };
    if (has_reach || length < kShortestChain || std::any_of(kinds.begin(), kinds.end(), is_large)) return;
    std::vector<PairSums> all;
    for (const Kind& kind : kinds) {
      for (int i = kind.first; i < kind.first + kind.count; ++i) {
        stop_if_interrupted();
        first_pair_.push_back(int64_t(all.size()) - kind.first);
        wanted_.push_back(std::accumulate(&weights[int64_t(i) * length], &weights[int64_t(i) * length] + length, 0.0));
        for (int j = kind.first; j < kind.first + kind.count; ++j) add_pair(i, j, 1, all.emplace_back());
      }
    }
    of_pairs_ = std::move(all);
  }

  // `found` of the `wanted` weight has its mobile points, whose squares add up to `sum`.
  template <class V>
  QJ_INLINE V with_missing_points(V sum, V found, double wanted) const {
    const V most = kProhibitive * length - V{};
    if (has_reach) return sum * closeness_of(sum, found) + (wanted - found) * far_square;
    if (!is_partial) return found < wanted ? most : sum;
    if (missing_square_ == missing_square_) return sum + (wanted - found) * missing_square_;
    return found > 0 ? sum * wanted / found : wanted > 0 ? most : V{};
  }

  void fill_from_sums(const Kind& kind, const Motion& motion, int width, Doubles* costs) const {
    std::fill_n(costs, kind.count * width, Doubles{});
    for (int i = 0; i < kind.rows; ++i) {
      for (int j = 0; j < kind.count; ++j) {
        const PairSums& sums = of_pairs_[place_of_pair(kind.first + i, kind.first + j)];
        const double cost = with_missing_points(cost_after(motion, sums), sums.weight, wanted_[kind.first + i]);
        reinterpret_cast<double*>(costs + i * width)[j] = std::min(cost, kProhibitive * length);
      }
    }
  }

  template <bool MayLack>
  QJ_INLINE void fill_row(int64_t first, int length, int width, Doubles* __restrict row) const {
    const Doubles* const moved = moved_.data();
    const Point3* const targets = &target[first];
    const double* const counts = &weights[first];
    for (int v = 0; v < width; ++v) {
      Doubles sum = {}, found = {};
      double wanted = 0;
      for (int64_t k = 0; k < length; ++k) {
        const double weight = counts[k];
        if (!weight) continue;
        Doubles square = {};
        QJ_UNROLL for (int axis = 0; axis < 3; ++axis) {
          const Doubles offset = moved[(3 * k + axis) * width + v] - targets[k][axis];
          square += offset * offset;
        }
        if constexpr (MayLack) {
          found += square == square ? weight - Doubles{} : Doubles{}, wanted += weight;
          square = square == square ? square : Doubles{};
        }
        sum += weight * square;
      }
      if constexpr (MayLack) sum = with_missing_points(sum, found, wanted);
      row[v] = sum < kProhibitive * length ? sum : kProhibitive * length - Doubles{};
    }
  }

  bool sort_into_kinds(const int64_t* const (&labels)[2]) {
    auto precedes = [&](int side, int block, int other_side, int other) {
      if (!labels[0]) return false;
      const int64_t *a = labels[side] + int64_t(block) * length, *b = labels[other_side] + int64_t(other) * length;
      return std::lexicographical_compare(a, a + length, b, b + length);
    };
    for (int side = 0; side < 2; ++side) {
      sorted_[side].swap(given[side]), given[side].clear();
      if (labels[0])
        std::stable_sort(sorted_[side].begin(), sorted_[side].end(),
                         [&](int a, int b) { return precedes(side, a, side, b); });
    }
    kinds.clear();
    auto column = sorted_[0].begin();
    for (auto row = sorted_[1].begin(); row < sorted_[1].end();) {
      const int first = count(), sample = *row;
      while (column < sorted_[0].end() && precedes(0, *column, 1, sample)) ++column;
      while (column < sorted_[0].end() && !precedes(1, sample, 0, *column)) given[0].push_back(*column++);
      while (row < sorted_[1].end() && !precedes(1, sample, 1, *row)) given[1].push_back(*row++);
      if (!is_partial && given[0].size() != given[1].size()) return false;
      const int rows = given[1].size() - first, end = std::max(given[0].size(), given[1].size());
      for (auto& side : given) side.resize(end, kBlank);
      kinds.push_back({first, end - first, rows});
    }
    return std::all_of(kinds.begin(), kinds.end(),
                       [](const Kind& kind) { return kind.count <= Assignment::kMostColumns; });
  }

  struct Extent {
    Point3 centre = {};
    double radius = 0;
  };

  static Extent extent_of(const std::vector<Point3>& points, const std::vector<double>& weights) {
    Extent out;
    double total = 0, largest = 0;
    auto for_each = [&](const auto& body) {
      for (size_t k = 0; k < points.size(); ++k) {
        if (weights[k]) QJ_UNROLL for (int i = 0; i < 3; ++i) body(weights[k], points[k][i], i);
      }
    };
    for_each([&](double w, double value, int i) { out.centre[i] += w * value, total += i ? 0 : w; });
    for (double& value : out.centre) value /= total;
    for_each([&](double, double value, int i) { largest = std::max(largest, std::abs(value - out.centre[i])); });
    const double unit = largest > 1e-300 ? 1 / largest : 0;
    for_each([&](double w, double value, int i) { out.radius += w * std::pow((value - out.centre[i]) * unit, 2); });
    out.radius = largest * std::sqrt(out.radius / total);
    return out;
  }

  // Whether all blocks of each kind weight their points alike.
  bool find_usual_weights() {
    bool are_alike = true;
    usual_weights_.assign(kinds.size() * length, 0), mobile_weights_.resize(mobile.size());
    for (const Kind& kind : kinds) {
      const int64_t begin = int64_t(kind.first) * length, end = begin + int64_t(kind.count) * length;
      for (int64_t k = 0; k < length; ++k) {
        double& usual = usual_weights_[(&kind - kinds.data()) * length + k];
        for (int64_t at = begin + k; at < end; at += length)
          usual += weights[at], are_alike &= weights[at] == weights[begin + k];
        usual /= kind.count;
        for (int64_t at = begin + k; at < end; at += length) mobile_weights_[at] = is_there(mobile[at]) ? usual : 0;
      }
    }
    return are_alike;
  }

  bool normalize(bool is_fitted, double reach) {
    // No shift or scale of one side then changes which order is best, and the assignment is
    // quickest for two clouds of one size.
    const bool is_free = find_usual_weights() && is_complete && !has_reach && !is_partial;
    Extent x = extent_of(mobile, mobile_weights_), y = extent_of(target, weights);
    if (!std::isfinite(x.radius + y.radius + x.centre[0] + x.centre[1] + x.centre[2] + y.centre[0] + y.centre[1] +
                       y.centre[2]))
      return false;
    if (!is_free) {
      const double apart = is_fitted ? 0 : std::sqrt(square_distance(x.centre, y.centre));
      x.radius = y.radius = std::max({x.radius, y.radius, apart});
      if (!is_fitted) x.centre = y.centre;
    }
    for (const auto& [points, extent] : {std::pair{&mobile, x}, {&target, y}}) {
      const double unit = extent.radius > 1e-300 ? 1 / extent.radius : 1;
      for (Point3& p : *points) QJ_UNROLL for (int i = 0; i < 3; ++i) p[i] = (p[i] - extent.centre[i]) * unit;
    }
    for (int i = 0; i < 3; ++i) in_place.shift[i] = (x.centre[i] - y.centre[i]) / (y.radius > 1e-300 ? y.radius : 1);
    far_square = y.radius > 1e-300 ? std::pow(reach / y.radius, 2) : 1;
    return std::isfinite(far_square);
  }

  std::vector<double> usual_weights_, mobile_weights_;
  std::vector<Doubles> moved_;
  std::vector<int> sorted_[2];
  double missing_square_;
  // For chains: each pair's sums, where a row of them starts, and that row's weight.
  std::vector<PairSums> of_pairs_;
  std::vector<int64_t> first_pair_;
  std::vector<double> wanted_;
};

}  // namespace quatjax
