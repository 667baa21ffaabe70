// The motions from which the search descends. _analysis/assign/starts.py explains them.
#pragma once

#include "kernels/assign/blocks.h"

namespace quatjax {

struct Start {
  Motion motion;
  double rank;  // the sum of squares from each centre of the target to the nearest mobile one
};

class Starts {
  using F = Lanes<float>;

 public:
  // Each list has the best first.
  std::vector<Start> from_centres, from_blocks;

  void find(const Blocks& blocks, bool mirror) {
    blocks_ = &blocks, from_centres.clear(), from_blocks.clear();
    find_centres();
    for (const double sign : {1, -1}) {
      if (sign < 0 && !mirror) break;
      if (blocks.length >= 3) fit_anchor_blocks(sign);
      if (!share_a_centroid()) {
        if (blocks.is_partial && !blocks.are_chains()) match_triangles(sign);
      } else if (rows_.size() >= 2) {
        turn_onto_anchors(sign);
      }
    }
    keep_best(from_centres, kSurvivors, false),
        keep_best(from_blocks, blocks.are_chains() ? SIZE_MAX : kSurvivors, false);
  }

  // The mean square distance from a centre of the target to the nearest other of its kind.
  double square_spacing() const {
    double sum = 0, count = 0;
    for (size_t i = 0; i < rows_.size(); i += 1 + rows_.size() / 32) {
      double least = INFINITY;
      for (const Centre& other : rows_) {
        if (&other != &rows_[i] && other.kind == rows_[i].kind)
          least = std::min(least, square_distance(other.point(), rows_[i].point()));
      }
      if (least < INFINITY) sum += least, ++count;
    }
    return count ? sum / count : 0;
  }

  // Turn `number` of `count` on Alexa's super-Fibonacci spiral, about the centroids. Each odd one undoes
  // the one before it, so that the starts are the same when the two sets change places.
  Motion spread(int number, int count, double sign) const {
    const double place = number / 2 + 0.5, share = place / (count / 2), turn = 2 * M_PI * place;
    const double near = std::sqrt(share), far = std::sqrt(1 - share), a = turn / M_SQRT2, b = turn / 1.533751168755204;
    const double quaternion[4] = {near * std::sin(a) * (number % 2 ? -1 : 1), near * std::cos(a), far * std::sin(b),
                                  far * std::cos(b)};
    Motion motion;
    rotation_matrix(quaternion, motion.matrix);
    for (int i = 0; i < 9; ++i) motion.matrix[i / 3][i % 3] *= sign;
    return about_centroids(motion);
  }

 private:
  static constexpr size_t kSurvivors = 64, kFinalists = 16, kFirstSample = 16, kSample = 512, kMostPartners = 256,
                          kMostPairs = 2000;
  static constexpr size_t kAnchorKinds = 3, kAnchorsOfAKind = 3, kTriangles = 3, kMostTriangles = 600;

  struct Centre {
    float at[3], half_square;
    int block;
    const Blocks::Kind* kind;

    Point3 point() const { return {at[0], at[1], at[2]}; }
    double radius() const { return std::sqrt(2 * half_square); }
  };

  bool share_a_centroid() const {
    auto has_spares = [&](const Centre& c) { return alike(c).second - alike(c).first != c.kind->rows; };
    return rows_.size() == columns_.size() &&
           !(blocks_->is_partial && std::any_of(rows_.begin(), rows_.end(), has_spares));
  }

  Motion about_centroids(Motion motion) const {
    const Point3 origin = motion({-mobile_mean_[0], -mobile_mean_[1], -mobile_mean_[2]});
    for (int i = 0; i < 3; ++i) motion.shift[i] = target_mean_[i] + origin[i];
    return motion;
  }

  // The `columns_` of a kind.
  std::pair<const Centre*, const Centre*> alike(const Centre& centre) const {
    const size_t kind = centre.kind - blocks_->kinds.data();
    return {columns_.data() + first_column_[kind], columns_.data() + first_column_[kind + 1]};
  }

  // Of the blocks that have any point, from their mean on each side.
  void find_centres() {
    const int64_t length = blocks_->length;
    rows_.clear(), columns_.clear(), first_column_.clear();
    for (const Blocks::Kind& kind : blocks_->kinds) {
      first_column_.push_back(columns_.size());
      for (int block = kind.first; block < kind.first + kind.count; ++block) {
        auto add = [&](std::vector<Centre>& centres, const Point3* points, const double* weights) {
          double total = 0, sum[3] = {};
          for (int64_t k = 0; k < length; ++k) {
            if (!weights[k] || !Blocks::is_there(points[k])) continue;
            total += weights[k];
            QJ_UNROLL for (int i = 0; i < 3; ++i) sum[i] += weights[k] * std::clamp(points[k][i], -1e6, 1e6);
          }
          if (total)
            centres.push_back({{float(sum[0] / total), float(sum[1] / total), float(sum[2] / total)}, 0, block, &kind});
        };
        add(columns_, &blocks_->mobile[block * length], blocks_->usual_weights(kind));
        add(rows_, &blocks_->target[block * length], &blocks_->weights[block * length]);
      }
    }
    first_column_.push_back(columns_.size());
    for (const auto& [centres, mean] : {std::pair{&columns_, &mobile_mean_}, {&rows_, &target_mean_}}) {
      *mean = {};
      for (const Centre& c : *centres)
        QJ_UNROLL for (int i = 0; i < 3; ++i)(*mean)[i] += c.at[i] / double(centres->size());
      for (Centre& c : *centres) {
        QJ_UNROLL for (int i = 0; i < 3; ++i) c.at[i] -= (*mean)[i], c.half_square += c.at[i] * c.at[i] / 2;
      }
    }
    // The outermost tell most about a turn.
    std::stable_sort(rows_.begin(), rows_.end(),
                     [](const Centre& a, const Centre& b) { return a.half_square > b.half_square; });
  }

  template <class Merit>
  const Centre& best_row(const Merit& merit) const {
    // An anchor of a rare kind has few partners to try.
    auto with_rarity = [&](const Centre& c) { return merit(c) / std::sqrt(std::sqrt(std::sqrt(c.kind->count))); };
    const Centre* best = nullptr;
    double most = -2;
    for (const Centre& c : rows_) {
      if (const double value = with_rarity(c); value > most) most = value, best = &c;
    }
    return *best;
  }

  // The mobile centres that may stand for an anchor, each with the square of its error in radius.
  std::vector<std::pair<float, const Centre*>> partners_of(const Centre& anchor) const {
    std::vector<std::pair<float, const Centre*>> found;
    for (auto [c, end] = alike(anchor); c < end; ++c) found.push_back({std::pow(c->radius() - anchor.radius(), 2), c});
    std::sort(found.begin(), found.end()), found.resize(std::min(found.size(), kMostPartners));
    return found;
  }

  void turn_onto_anchors(double sign) {
    const Centre& a = best_row([](const Centre& c) { return c.radius(); });
    const Centre& b = best_row([&](const Centre& c) {
      const double along = a.at[0] * c.at[0] + a.at[1] * c.at[1] + a.at[2] * c.at[2];
      return &c == &a ? -1 : std::sqrt(std::max(0.0, 4.0 * a.half_square * c.half_square - along * along));
    });
    const float apart = std::sqrt(square_distance(a.point(), b.point()));
    const auto for_a = partners_of(a), for_b = partners_of(b);
    // The bits of an error and then the pair's place, so that integers sort them without ties.
    const size_t most = std::min(4 * rows_.size() + 60, kMostPairs);
    float too_much = INFINITY;
    auto keep_least = [&] {
      std::nth_element(pairs_.begin(), pairs_.begin() + most, pairs_.end());
      const uint32_t bits = pairs_[most] >> 32;
      std::memcpy(&too_much, &bits, sizeof bits), pairs_.resize(most);
    };
    pairs_.clear();
    for (size_t i = 0; i < for_a.size(); ++i) {
      if (pairs_.size() > 2 * most) keep_least();
      for (size_t j = 0; j < for_b.size() && for_a[i].first + for_b[j].first < too_much; ++j) {
        const float *p = for_a[i].second->at, *q = for_b[j].second->at;
        const float off =
            std::sqrt((p[0] - q[0]) * (p[0] - q[0]) + (p[1] - q[1]) * (p[1] - q[1]) + (p[2] - q[2]) * (p[2] - q[2])) -
            apart;
        const float error = for_a[i].first + for_b[j].first + off * off / 2;
        uint32_t bits;
        std::memcpy(&bits, &error, sizeof bits);
        if (p != q && error < too_much) pairs_.push_back(uint64_t(bits) << 32 | i << 16 | j);
      }
    }
    if (pairs_.size() > most) keep_least();
    const size_t count = pairs_.size();

    std::vector<Start> starts(count);
    for (size_t first = 0; first < count; first += F::kCount) {
      F covariance[3][3], matrix[3][3];
      for (int lane = 0; lane < F::kCount; ++lane) {
        const uint64_t pair = pairs_[std::min(first + lane, count - 1)];
        const float *p = for_a[pair >> 16 & 0xffff].second->at, *q = for_b[pair & 0xffff].second->at;
        QJ_UNROLL for (int i = 0; i < 9; ++i) covariance[i / 3][i % 3][lane] =
            p[i / 3] * a.at[i % 3] + q[i / 3] * b.at[i % 3];
      }
      best_turn(covariance, sign, matrix);
      store(matrix, refit_to_nearest(matrix, sign, kFirstSample), starts, first, count);
    }
    keep_best(starts, kSurvivors, true), refit_to_all(starts, starts.size(), sign);
    keep_best(starts, kSurvivors, true), refit_to_all(starts, std::min(starts.size(), kFinalists), sign);
    for (const Start& start : starts) from_centres.push_back({about_centroids(start.motion), start.rank});
  }

  void refit_to_all(std::vector<Start>& starts, size_t count, double sign) const {
    for (size_t first = 0; first < count; first += F::kCount) {
      F matrix[3][3];
      for (int lane = 0; lane < F::kCount; ++lane) {
        const Motion& motion = starts[std::min(first + lane, count - 1)].motion;
        QJ_UNROLL for (int i = 0; i < 9; ++i) matrix[i / 3][i % 3][lane] = motion.matrix[i / 3][i % 3];
      }
      store(matrix, refit_to_nearest(matrix, sign, kSample), starts, first, count);
    }
  }

  static void store(const F (&matrix)[3][3], const F& ranks, std::vector<Start>& starts, size_t first, size_t end) {
    for (size_t lane = 0; lane < F::kCount && first + lane < end; ++lane) {
      Start& start = starts[first + lane];
      QJ_UNROLL for (int i = 0; i < 9; ++i) start.motion.matrix[i / 3][i % 3] = matrix[i / 3][i % 3][lane];
      start.rank = ranks[lane];
    }
  }

  // Returns its score.
  static F best_turn(F (&covariance)[3][3], double sign, F (&matrix)[3][3]) {
    QJ_UNROLL for (int i = 0; i < 9; ++i) covariance[i / 3][i % 3] = sign * covariance[i / 3][i % 3];
    Solution<F, 3> best;
    solve(covariance, best, false);
    QJ_UNROLL for (int i = 0; i < 9; ++i) matrix[i / 3][i % 3] = sign * best.rotation[i / 3][i % 3];
    return best.score;
  }

  // Among the columns of a row's kind. Each one's index replaces the last bits of half its square
  // distance, so that one minimum of integers gives both.
  QJ_INLINE void find_nearest(const Centre& row, const F (&to)[3], F (&nearest)[3]) const {
    using Keys = decltype(F::Part{} < F::Part{});
    const auto [first, end] = alike(row);
    Keys least[F::kParts], index = {};
    QJ_UNROLL for (Keys& keys : least) keys = Keys{} + std::numeric_limits<int32_t>::max();
    for (const Centre* c = first; c < end; ++c, index += 1) {
      const F half_square = (c->half_square + row.half_square) - to[0] * c->at[0] - to[1] * c->at[1] - to[2] * c->at[2];
      QJ_UNROLL for (int part = 0; part < F::kParts; ++part) {
        const Keys keys = ((Keys)half_square.part[part] & -Assignment::kMostColumns) | index;
        least[part] = keys < least[part] ? keys : least[part];
      }
    }
    for (int lane = 0; lane < F::kCount; ++lane) {
      const float* at =
          first == end ? row.at : first[least[lane / F::kWidth][lane % F::kWidth] & (Assignment::kMostColumns - 1)].at;
      QJ_UNROLL for (int i = 0; i < 3; ++i) nearest[i][lane] = at[i];
    }
  }

  // Fits the outermost rows to their nearest mobile centres, and returns what is left of them.
  F refit_to_nearest(F (&matrix)[3][3], double sign, size_t sample) const {
    if (columns_.size() > 256) stop_if_interrupted();
    F covariance[3][3], squares = 0;
    QJ_UNROLL for (int i = 0; i < 9; ++i) covariance[i / 3][i % 3] = 0;
    for (size_t row = 0; row < std::min(sample, rows_.size()); ++row) {
      const float* y = rows_[row].at;
      F back[3], nearest[3];
      QJ_UNROLL for (int i = 0; i < 3; ++i) back[i] = matrix[0][i] * y[0] + matrix[1][i] * y[1] + matrix[2][i] * y[2];
      find_nearest(rows_[row], back, nearest);
      QJ_UNROLL for (int i = 0; i < 3; ++i) squares = squares + nearest[i] * nearest[i] + y[i] * y[i];
      QJ_UNROLL for (int i = 0; i < 9; ++i) covariance[i / 3][i % 3] =
          covariance[i / 3][i % 3] + nearest[i / 3] * y[i % 3];
    }
    return squares - 2 * best_turn(covariance, sign, matrix);
  }

  // Where one side has spare centres, the centroids mislead. Three far centres that are sure to have
  // partners are then laid on the triangles of the other side that are most like theirs.
  void match_triangles(double sign) {
    std::vector<const Centre*> sure[2], all[2];
    for (int side = 0; side < 2; ++side) {
      for (const Centre& c : side ? rows_ : columns_) {
        const int spares = alike(c).second - alike(c).first - c.kind->rows;
        all[side].push_back(&c);
        if (side ? spares >= 0 : spares <= 0) sure[side].push_back(&c);
      }
    }
    const int side = sure[1].size() >= sure[0].size();
    std::vector<const Centre*> left = sure[side];
    std::vector<Start> starts;
    for (size_t round = 0; round < kTriangles && left.size() >= (round ? 3 : 1); ++round) {
      const Triangle anchors = take_wide_triangle(left);
      Fits fits;
      const std::vector<Triangle> partners = like_triangles(anchors, all[!side]);
      for (size_t i = 0; i < partners.size(); ++i) {
        PairSums sums;
        for (int k = 0; k < 3; ++k)
          sums.add((side ? partners[i] : anchors)[k]->point(), (side ? anchors : partners[i])[k]->point(), 1);
        fits.add(sums, sign);
        if (fits.count < Fits::kMost && i + 1 < partners.size()) continue;
        stop_if_interrupted(), fits.run();
        for (int lane = 0; lane < fits.count; ++lane)
          starts.push_back(ranked(fits.motion(lane), sure[side], all[!side], side));
        fits.count = 0;
      }
    }
    for (const Start& start : starts) from_centres.push_back({about_centroids(start.motion), start.rank});
  }

  using Triangle = std::array<const Centre*, 3>;

  static double distance(const Centre* a, const Centre* b) {
    return std::sqrt(square_distance(a->point(), b->point()));
  }

  // A corner repeats if there are fewer than three centres.
  static Triangle take_wide_triangle(std::vector<const Centre*>& left) {
    Triangle corners = {left[0], left[0], left[0]};
    for (int k = 0; k < 3 && !left.empty(); ++k) {
      auto reach = [&](const Centre* c) { return distance(c, corners[0]) * (k == 2 ? distance(c, corners[1]) : 1); };
      const auto farthest =
          std::max_element(left.begin(), left.end(), [&](auto a, auto b) { return reach(a) < reach(b); });
      std::fill(corners.begin() + k, corners.end(), *farthest), left.erase(farthest);
    }
    return corners;
  }

  static std::vector<Triangle> like_triangles(const Triangle& anchors, const std::vector<const Centre*>& others) {
    using Ranked = std::pair<double, Triangle>;
    std::vector<Ranked> found = {{0, {}}}, longer;
    for (int k = 0; k < 3; ++k, found.swap(longer)) {
      const size_t most = k ? kMostTriangles : SIZE_MAX / 4;
      auto keep_best = [&] {
        std::nth_element(longer.begin(), longer.begin() + most, longer.end());
        const double too_much = longer[most].first;
        return longer.resize(most), too_much;
      };
      longer.clear();
      double too_much = INFINITY;
      for (const Ranked& known : found) {
        if (longer.size() > 2 * most) stop_if_interrupted(), too_much = keep_best();
        for (const Centre* c : others) {
          Ranked next = known;
          for (int j = 0; j < k; ++j) {
            const bool is_twice = (c == known.second[j]) != (anchors[k] == anchors[j]);
            next.first +=
                is_twice ? INFINITY : std::pow(distance(c, known.second[j]) - distance(anchors[k], anchors[j]), 2);
          }
          if (next.second[k] = c; c->kind == anchors[k]->kind && next.first < too_much) longer.push_back(next);
        }
      }
      if (longer.size() > most) keep_best();
    }
    std::sort(found.begin(), found.end());
    std::vector<Triangle> triangles;
    for (const Ranked& triangle : found) triangles.push_back(triangle.second);
    return triangles;
  }

  static Start ranked(const Motion& motion, const std::vector<const Centre*>& sure,
                      const std::vector<const Centre*>& others, bool are_rows) {
    Start start = {motion, 0};
    for (size_t i = 0; i < sure.size(); i += 1 + sure.size() / 24) {
      const Point3 at = sure[i]->point();
      Point3 goal = are_rows ? Point3{} : motion(at);
      for (int m = 0; are_rows && m < 9; ++m)
        goal[m % 3] += motion.matrix[m / 3][m % 3] * (at[m / 3] - motion.shift[m / 3]);
      double least = 1e12;
      for (const Centre* c : others)
        least = std::min(least, c->kind == sure[i]->kind ? square_distance(goal, c->point()) : least);
      start.rank += least;
    }
    return start;
  }

  // Lays one block on each block of its kind. The side with fewer of them gives the anchors, so
  // that each is sure to have a partner.
  void fit_anchor_blocks(double sign) {
    std::vector<std::pair<double, const Blocks::Kind*>> by_size;
    for (const Blocks::Kind& kind : blocks_->kinds) {
      by_size.push_back(
          {-std::accumulate(blocks_->usual_weights(kind), blocks_->usual_weights(kind) + blocks_->length, 0.0), &kind});
    }
    std::sort(by_size.begin(), by_size.end());
    if (!blocks_->are_chains()) by_size.resize(std::min(by_size.size(), kAnchorKinds));
    for (const auto& entry : by_size) {
      std::vector<int> targets, mobiles;
      for (const Centre& c : rows_)
        if (c.kind == entry.second) targets.push_back(c.block);
      for (const Centre& c : columns_)
        if (c.kind == entry.second) mobiles.push_back(c.block);
      std::vector<int>& anchors = mobiles.size() < targets.size() ? mobiles : targets;
      // With a reach, only some of the blocks may be well placed.
      size_t count = blocks_->has_reach ? std::max(kAnchorsOfAKind, 600 / (1 + anchors.size())) : kAnchorsOfAKind;
      count = std::min(anchors.size(), blocks_->are_chains() ? SIZE_MAX : count);
      for (size_t i = 0; i < count; ++i) anchors[i] = anchors[i * anchors.size() / count];
      anchors.resize(count);
      for (const int i : targets) {
        for (const int j : mobiles) from_blocks.push_back(fit_of(i, j, sign));
      }
    }
  }

  Start fit_of(int i, int j, double sign) const {
    stop_if_interrupted();
    PairSums sums;
    Fits fits;
    blocks_->add_pair(i, j, 1, sums), fits.add(sums, sign), fits.run();
    Start start = {fits.motion(0), 0};
    // Every start among chains is tried, so none needs a rank.
    if (blocks_->are_chains()) return start;
    std::vector<Point3> moved;
    for (const Centre& c : columns_) {
      moved.push_back(start.motion({c.at[0] + mobile_mean_[0], c.at[1] + mobile_mean_[1], c.at[2] + mobile_mean_[2]}));
      for (int axis = 0; axis < 3; ++axis) moved.back()[axis] -= target_mean_[axis];
    }
    const size_t step = 1 + rows_.size() / 64;
    for (size_t row = 0; row < rows_.size(); row += step) {
      double least = 1e12;
      for (auto [c, end] = alike(rows_[row]); c < end; ++c)
        least = std::min(least, square_distance(moved[c - columns_.data()], rows_[row].point()));
      start.rank += blocks_->has_reach ? least / (1 + least / blocks_->far_square) : least;
    }
    return start;
  }

  // Turns within about two degrees of each other count as one.
  static void keep_best(std::vector<Start>& starts, size_t most, bool only_distinct) {
    std::vector<std::pair<double, int>> order;
    for (const Start& start : starts) order.push_back({start.rank == start.rank ? start.rank : INFINITY, order.size()});
    std::sort(order.begin(), order.end());
    std::vector<Start> kept;
    kept.reserve(std::min(most, starts.size()));
    for (size_t i = 0; i < order.size() && kept.size() < most; ++i) {
      const Start& start = starts[order[i].second];
      auto is_the_same = [&](const Start& other) {
        double trace = 0;
        QJ_UNROLL for (int k = 0; k < 9; ++k) trace +=
            start.motion.matrix[k / 3][k % 3] * other.motion.matrix[k / 3][k % 3];
        return trace > 3 - 1e-3;
      };
      if (!only_distinct || std::none_of(kept.rbegin(), kept.rend(), is_the_same)) kept.push_back(start);
    }
    starts = std::move(kept);
  }

  const Blocks* blocks_;
  std::vector<Centre> rows_, columns_;  // the target's and the mobile ones
  std::vector<size_t> first_column_;    // of each kind
  Point3 mobile_mean_, target_mean_;
  std::vector<uint64_t> pairs_;
};

}  // namespace quatjax
