// One item of a search: its points, and the two passes over them with a candidate fit in each lane.
#pragma once

#include <array>
#include <cstring>
#include <numeric>

#include "kernels/call.h"
#include "kernels/solver.h"

namespace quatjax {

// One weighted mean for each of these makes a fit: 1, x, y, the products of x and y, and |x|².
constexpr int kTerms = 17;

template <class T>
struct Transform {
  T matrix[3][3], shift[3];
};

// How much a point counts in the next fit. _algorithms/search/plans.py explains the fields.
template <class T>
struct Rule {
  T reach, smooth, edge, memory;

  // For a step that is not smooth, from the square distance and the point's term of the TM-score.
  template <class V>
  QJ_INLINE V weight(V square, V closeness, V earlier) const {
    const V u = square * (1 / (reach * reach));
    return (u <= 1 ? 1 + edge * (u * u) * (u * u) + memory * earlier : V{}) + T(1e-6) * closeness * closeness;
  }
};

// In units of the radius, and from the median, which no wild point drags away.
template <class R>
class SearchPoints {
  using F = Lanes<R>;
  using V = typename F::Part;

 public:
  struct Point {
    R x[3], y[3], vote;
  };
  struct Measured {
    F count, closeness;
  };

  // Returns whether they are all finite.
  template <class T>
  bool read(const T* mobile, const T* target, const uint8_t* mask, int64_t length, double radius, bool shares_votes) {
    places.clear();
    for (int64_t k = 0; k < length; ++k) {
      if (!mask || mask[k]) places.push_back(k);
    }
    resize_interruptibly(points, size()), resize_interruptibly(terms_, size());
    resize_interruptibly(weights_, size()), resize_interruptibly(earlier_, size());
    for (int column = 0; size() && column < 6; ++column) {
      const T* values = (column < 3 ? mobile : target) + column % 3;
      double sample[15];
      for (int i = 0; i < 15; ++i) sample[i] = values[3 * places[i * size() / 15]];
      if (!std::isfinite(std::accumulate(sample, sample + 15, 0.0))) return false;
      std::nth_element(sample, sample + 7, sample + 15);
      for (int64_t k = 0; k < size(); ++k) {
        stop_if_interrupted(k);
        const double value = (values[3 * places[k]] - sample[7]) / radius;
        if (!std::isfinite(value)) return false;
        R& coordinate = column < 3 ? points[k].x[column] : points[k].y[column - 3];
        coordinate = std::clamp(value, -1e15, 1e15);
      }
    }
    for (Point& point : points) point.vote = 1;
    votes = shares_votes ? share_votes() : size();
    for (int64_t k = 0; k < size(); ++k) {
      stop_if_interrupted(k), terms_of(points[k], terms_[k].of);
      for (R& term : terms_[k].of) term *= points[k].vote;
    }
    return true;
  }

  int64_t size() const { return places.size(); }

  template <class Out>
  static QJ_INLINE void terms_of(const Point& p, Out (&out)[kTerms]) {
    out[0] = 1, out[16] = 0;
    QJ_UNROLL for (int i = 0; i < 3; ++i) {
      out[1 + i] = p.x[i], out[4 + i] = p.y[i], out[16] += Out(p.x[i]) * p.x[i];
      QJ_UNROLL for (int j = 0; j < 3; ++j) out[7 + 3 * i + j] = Out(p.x[i]) * p.y[j];
    }
  }

  // Of the first `count` points, in the first `lanes` lanes. With a rule it makes new weights.
  __attribute__((noinline)) Measured measure(const Transform<F>& motion, int lanes, int64_t count, const Rule<R>* rule,
                                             bool is_first = false) {
    if (count > kShortPass) stop_if_interrupted();
    std::swap(weights_, earlier_);
    Measured out = {0, 0};
    for (int part = 0; part * F::kWidth < lanes; ++part) {
      V matrix[3][3], shift[3], within = {}, sum = {};
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        shift[i] = motion.shift[i].part[part];
        QJ_UNROLL for (int j = 0; j < 3; ++j) matrix[i][j] = motion.matrix[i][j].part[part];
      }
      auto pass = [&](auto keep) QJ_LAMBDA {
        const Point* p = points.data();
        for (int64_t k = 0; k < count; ++k, ++p) {
          V square = {};
          QJ_UNROLL for (int i = 0; i < 3; ++i) {
            V offset = shift[i] - p->y[i];
            QJ_UNROLL for (int j = 0; j < 3; ++j) offset += matrix[i][j] * p->x[j];
            square += offset * offset;
          }
          const V closeness = 1 / (1 + square);
          within += square <= 1 ? p->vote - V{} : V{}, sum += p->vote * closeness;
          keep(k, square, closeness);
        }
      };
      F* const weights = weights_.data();
      const F* const earlier = earlier_.data();
      if (!rule) {
        pass([](int64_t, V, V) {});
      } else if (const Rule<R> chosen = *rule; chosen.smooth) {
        pass([&](int64_t k, V, V closeness) { weights[k].part[part] = closeness * closeness; });
      } else {
        const Rule<R> hard = {chosen.reach, 0, chosen.edge, chosen.memory};
        pass([&](int64_t k, V square, V closeness) {
          weights[k].part[part] = hard.weight(square, closeness, is_first ? V{} : earlier[k].part[part]);
        });
      }
      out.count.part[part] = within, out.closeness.part[part] = sum;
    }
    return out;
  }

  // The votes within the radius for one motion, with a point in each lane. It needs `in_columns`.
  R votes_for(const Transform<R>& motion) const {
    stop_if_interrupted();
    F within = 0;
    for (int64_t k = 0; k < size(); k += F::kCount) {
      const F x[3] = {column(0, k), column(1, k), column(2, k)};
      F square = 0;
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        F offset = motion.shift[i] - column(3 + i, k);
        QJ_UNROLL for (int j = 0; j < 3; ++j) offset = offset + motion.matrix[i][j] * x[j];
        square = square + offset * offset;
      }
      within = within + F::where(square <= 1, column(6, k), 0);
    }
    R total = 0;
    for (int lane = 0; lane < F::kCount; ++lane) total += within[lane];
    return total;
  }

  // Lays out each coordinate by itself, and then the votes. Beyond the end the points start again.
  void in_columns() {
    column_length_ = size() + F::kCount, resize_interruptibly(columns_, 7 * column_length_);
    for (int64_t k = 0; k < column_length_; ++k) {
      stop_if_interrupted(k);
      const Point& p = points[k < size() ? k : k % size()];
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        columns_[i * column_length_ + k] = p.x[i], columns_[(3 + i) * column_length_ + k] = p.y[i];
      }
      columns_[6 * column_length_ + k] = k < size() ? p.vote : 0;
    }
  }

  // From point k on, one in each lane.
  QJ_INLINE F column(int index, int64_t k) const {
    F out;
    QJ_UNROLL for (int part = 0; part < F::kParts; ++part) {
      std::memcpy(&out.part[part], &columns_[index * column_length_ + k + part * F::kWidth], sizeof(V));
    }
    return out;
  }

  // Those that gave the motion which was last measured.
  template <class T>
  void write_weights(int lane, T* out) const {
    for (int64_t k = 0; k < size(); ++k) out[places[k]] = earlier_[k][lane] * points[k].vote;
  }

  // With the weights that `measure` made. The other lanes get copies.
  __attribute__((noinline)) void sum(int lanes, int64_t count, F (&sums)[kTerms]) const {
    for (int part = 0; part < F::kParts; ++part) {
      if (part * F::kWidth < lanes)
        sum_some<0, 9>(part, count, sums), sum_some<9, 8>(part, count, sums);
      else
        QJ_UNROLL for (int i = 0; i < kTerms; ++i) sums[i].part[part] = sums[i].part[0];
    }
  }

  std::vector<int64_t> places;  // of the points that are not masked
  std::vector<Point> points;
  R votes;  // of all the points

 private:
  static constexpr int64_t kShortPass = 1000;

  // The pairs whose targets lie in one cell have one vote between them. Returns the number of cells.
  int64_t share_votes() {
    std::vector<std::pair<std::array<R, 3>, size_t>> cells;
    cells.reserve(size());
    for (const Point& p : points) {
      stop_if_interrupted(cells.size());
      cells.push_back(
          {{std::floor(p.y[0] + R(0.5)), std::floor(p.y[1] + R(0.5)), std::floor(p.y[2] + R(0.5))}, cells.size()});
    }
    int64_t compared = 0, count = 0;
    std::sort(cells.begin(), cells.end(), [&](const auto& a, const auto& b) {
      stop_if_interrupted(++compared);
      return a.first < b.first;
    });
    for (auto first = cells.begin(), last = first; first != cells.end(); first = last, ++count) {
      stop_if_interrupted(count);
      while (last != cells.end() && last->first == first->first) ++last;
      for (auto cell = first; cell != last; ++cell) points[cell->second].vote = R(1) / (last - first);
    }
    return count;
  }

  struct Terms {
    R of[kTerms];
  };

  // As many sums at once as there are registers for.
  template <int First, int Count>
  QJ_INLINE void sum_some(int part, int64_t count, F (&sums)[kTerms]) const {
    V totals[Count] = {};
    for (int64_t k = 0; k < count; ++k) {
      const V weight = weights_[k].part[part];
      QJ_UNROLL for (int i = 0; i < Count; ++i) totals[i] += weight * terms_[k].of[First + i];
    }
    QJ_UNROLL for (int i = 0; i < Count; ++i) sums[First + i].part[part] = totals[i];
  }

  std::vector<Terms> terms_;
  std::vector<F> weights_, earlier_;
  std::vector<R> columns_;
  int64_t column_length_ = 0;
};

template <class F>
Transform<F> fit_from_sums(const F (&sums)[kTerms], bool with_scale) {
  const F inverse = 1 / sums[0];
  F x[3], y[3], covariance[3][3], square = sums[16] * inverse;
  QJ_UNROLL for (int i = 0; i < 3; ++i) x[i] = sums[1 + i] * inverse, y[i] = sums[4 + i] * inverse;
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    square = square - x[i] * x[i];
    QJ_UNROLL for (int j = 0; j < 3; ++j) covariance[i][j] = sums[7 + 3 * i + j] * inverse - x[i] * y[j];
  }
  Solution<F, 3> best;
  solve(covariance, best, false);
  const F scale = with_scale ? F::where(0 < square, best.score / square, 1) : 1;
  Transform<F> motion;
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    motion.shift[i] = y[i];
    QJ_UNROLL for (int j = 0; j < 3; ++j) {
      motion.matrix[i][j] = scale * best.rotation[i][j];
      motion.shift[i] = motion.shift[i] - motion.matrix[i][j] * x[j];
    }
  }
  return motion;
}

}  // namespace quatjax
