// The linear assignment problem, by shortest augmenting paths (Jonker and Volgenant 1987).
#pragma once

#include <cstring>
#include <vector>

#include "kernels/interruption.h"
#include "simd/lanes.h"

namespace quatjax {

// A row of a table is so many vectors, padded at its end.
using Doubles = Lanes<double>::Part;
constexpr int kDoubles = Lanes<double>::kWidth;
constexpr int vectors_for(int count) { return (count + kDoubles - 1) / kDoubles; }

class Assignment {
 public:
  static constexpr int kMostColumns = 1 << 12;

  // Gives each of the `size` rows a column. The costs are finite and not negative. The `prices` of
  // the columns are 0 at first, and make the next solution quicker if its costs are much the same.
  void solve(const Doubles* costs, int size, Doubles* prices, int* column_of) {
    costs_ = costs, prices_ = prices, width_ = vectors_for(size);
    prepare(size);
    for (int row = 0; row < size; ++row) {
      const int column = cheapest(row);
      if (row_of_[column] < 0)
        take(column), row_of_[column] = row, column_of[row] = column;
      else
        waiting_.push_back(row);
    }
    for (const int row : waiting_) {
      if (size > 256) stop_if_interrupted();
      augment(row, column_of);
    }
  }

 private:
  using Keys = decltype(Doubles{} < Doubles{});
  static constexpr double kInfinity = std::numeric_limits<double>::infinity();
  static constexpr int64_t kTagBits = 2 * kMostColumns - 1;

  // A column's tag replaces the last bits of its cost, so that one minimum of integers gives both.
  // Among equal costs a free column then comes first, which ends the path.
  static QJ_INLINE Keys lower(Keys least, Doubles values, Keys tags) {
    const Keys keys = ((Keys)values & ~kTagBits) | tags;
    return keys < least ? keys : least;
  }
  static QJ_INLINE Keys highest_keys() { return Keys{} + std::numeric_limits<int64_t>::max(); }
  static QJ_INLINE int column_in(Keys least) {
    int64_t keys[kDoubles];
    std::memcpy(keys, &least, sizeof least);
    QJ_UNROLL for (int half = kDoubles / 2; half; half /= 2) {
      QJ_UNROLL for (int i = 0; i < half; ++i) keys[i] = std::min(keys[i], keys[i + half]);
    }
    return keys[0] & (kMostColumns - 1);
  }

  static double& at(Doubles* row, int column) { return reinterpret_cast<double*>(row)[column]; }
  double cost(int row, int column) const { return reinterpret_cast<const double*>(costs_ + row * width_)[column]; }
  void take(int column) { reinterpret_cast<int64_t*>(tags_.data())[column] |= kMostColumns; }

  void prepare(int size) {
    row_of_.assign(size, -1), waiting_.clear(), reached_.resize(size);
    tags_.resize(width_), distances_.resize(width_), open_prices_.resize(width_), from_.resize(width_);
    for (int column = 0; column < width_ * kDoubles; ++column) {
      reinterpret_cast<int64_t*>(tags_.data())[column] = column;
      if (column >= size) at(prices_, column) = -kInfinity;
    }
  }

  int cheapest(int row) const {
    Keys least = highest_keys();
    for (int k = 0; k < width_; ++k) least = lower(least, costs_[row * width_ + k] - prices_[k], tags_[k]);
    return column_in(least);
  }

  // Dijkstra's search from a row without a column, until it reaches a column without a row.
  void augment(int start, int* column_of) {
    Doubles *const distances = distances_.data(), *const open_prices = open_prices_.data(), *const from = from_.data();
    const Keys* const tags = tags_.data();
    const int width = width_;
    for (int k = 0; k < width; ++k) distances[k] = kInfinity - Doubles{}, open_prices[k] = prices_[k];
    int column, count = 0;
    double distance, offset = 0;
    for (int row = start;;) {
      const Doubles* costs = costs_ + row * width;
      Keys least = highest_keys();
      for (int k = 0; k < width; ++k) {
        const Doubles through = costs[k] - open_prices[k] + offset;
        const Keys is_shorter = through < distances[k];
        from[k] = is_shorter ? double(row) - Doubles{} : from[k];
        least = lower(least, distances[k] = is_shorter ? through : distances[k], tags[k]);
      }
      column = column_in(least), distance = at(distances, column);
      if ((row = row_of_[column]) < 0) break;
      reached_[count++] = {column, distance};
      offset = distance - (cost(row, column) - at(prices_, column));
      // As a whole vector, since the next load would wait for a store to one of its lanes.
      const int k = column / kDoubles;
      const Keys is_closed = (tags[k] & (kMostColumns - 1)) == column;
      distances[k] = is_closed ? kInfinity - Doubles{} : distances[k];
      open_prices[k] = is_closed ? -kInfinity - Doubles{} : open_prices[k];
    }
    for (int i = 0; i < count; ++i) at(prices_, reached_[i].first) += std::min(0.0, reached_[i].second - distance);
    take(column);
    for (int row = -1; row != start;) row = row_of_[column] = at(from, column), std::swap(column, column_of[row]);
  }

  const Doubles* costs_;
  Doubles* prices_;
  int width_;
  std::vector<int> row_of_, waiting_;
  std::vector<std::pair<int, double>> reached_;
  std::vector<Keys> tags_;
  std::vector<Doubles> distances_, open_prices_, from_;
};

}  // namespace quatjax
