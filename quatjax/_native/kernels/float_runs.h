// The RMSD of float32 frames from one target, with sums in float32 where that keeps the contract.
//
// The centred target is kept three times, with each coordinate of a point repeated for x, y and z.
// A frame's numbers then multiply it as they lie, with no shuffle and no conversion.
//
// Four products are summed in sequence, four such sums as a tree, and the rest in double. So a term
// is rounded at most kDepth times, by at most u = eps / 2 of a partial sum. With X and Y the sums of
// squares from the origins, and M the part of X that is due to the mean, the sum of square residuals
// X - M + Y - 2 tr(R E) is then off by at most kDepth u (X + 2 sqrt(M X) + 2 sqrt(3 X Y)), since the
// absolute values of a rotation have a norm of at most sqrt(3). Its root is off by that over twice
// the root, which `measure` holds against the contract. Rounding the offsets from the origins moves
// the points, and so the RMSD, by less than 1 eps s.
#pragma once

#include <mutex>
#include <optional>

#include "kernels/lane_sums.h"
#include "kernels/solver.h"

namespace quatjax {

class FloatRuns {
  using F = Lanes<double>;
  using V = Lanes<float>::Part;
  using Bits = decltype(V{} < V{});
  static constexpr int kWidth = Lanes<float>::kWidth, kChain = 4, kDepth = kChain + 2;
  static constexpr double kEps = std::numeric_limits<float>::epsilon();

 public:
  // A shorter item's sums are cheap beside its solve. A longer target leaves the cache: the first
  // level for wide vectors, which then do as well in double, and the second for narrow ones.
  static constexpr int64_t kShortest = 64, kLongest = kVectorBytes > 16 ? 768 : 16384;

  FloatRuns(const float* target, int64_t length)
      : length_(length), chains_((length - 1) / (kChain * kWidth) + 1), table_(new Chain[3 * chains_]) {
    Double4 centroid = {};
    for (int64_t k = 0; k < length; ++k) centroid += load_exactly<3>(target + 3 * k);
    centroid /= double(length);
    // The last chain's steps end with the item, and leave out the points that came before.
    const int64_t last = (chains_ - 1) * kChain * kWidth;
    double nearest = INFINITY;
    Double4 sum = {}, squares = {};
    for (int64_t first = 0; first < chains_ * kChain * kWidth; first += kWidth) {
      const int64_t start = std::min(first, length - kWidth), step = first / kWidth % kChain;
      float repeated[3][3 * kWidth + 1];
      for (int64_t k = start; k < start + kWidth; ++k) {
        const Float4 y = k < first ? Float4{} : narrowed(load_exactly<3>(target + 3 * k) - centroid);
        QJ_UNROLL for (int j = 0; j < 3; ++j) {
          const Float4 same = y[j] - Float4{};
          std::memcpy(&repeated[j][3 * (k - start)], &same, sizeof same);
        }
        sum += widened(y), squares += widened(y) * widened(y);
        const double square = y[0] * y[0] + y[1] * y[1] + y[2] * y[2];
        if (k >= first && square < nearest) nearest = square, pivot_ = 3 * k;
      }
      for (int phase = 0; phase < 3; ++phase) {
        Chain& chain = table_[phase * chains_ + first / (kChain * kWidth)];
        for (int j = 0; j < 3; ++j) chain.y[step][j] = load_vector<V>(repeated[j] + phase * kWidth);
        for (int i = 0; first >= last && i < kWidth; ++i) {
          last_kept_[phase][step][i] = -(3 * start + phase * kWidth + i >= 3 * first);
        }
      }
      last_starts_[step] = 3 * start;
    }
    mean_y_ = sum / double(length), squares_y_ = sum_first<3>(squares - sum * mean_y_);
  }

  struct Measured {
    F mean_square;
    unsigned doubtful = 0;  // the lanes that have to be done again in double
  };

  // It takes two blocks' items in turn, since memory serves two streams faster than one.
  void measure(const Operand& mobile, const int64_t (&first)[2], const int (&count)[2], Measured (&out)[2]) const {
    PointSums<3> sums[2][F::kCount];
    for (int lane = 0; lane < F::kCount; ++lane) {
      for (int side = 0; side < 2; ++side) {
        if (lane >= count[side]) {
          sums[side][lane] = sums[0][0];
          continue;
        }
        // Meanwhile half of each stream's next item is fetched.
        auto ahead = [&](int stream) {
          const float* item = mobile.item<float>(first[lane < count[stream] ? stream : 0] + lane);
          return reinterpret_cast<uintptr_t>(item) + (2 + side) * 6 * length_ + kPrefetchDistance / 2;
        };
        sum(mobile.item<float>(first[side] + lane), {ahead(0), ahead(1)}, sums[side][lane]);
      }
    }
    for (int side = 0; side < 2; ++side) {
      if (count[side]) out[side] = solved(sums[side], count[side]);
    }
  }

  // A guess whether `measure` will doubt an item, from a few distances within it.
  static bool looks_close(const float* mobile, const float* target, int64_t length) {
    double change = 0, size = 0;
    for (int64_t k = 0; k < length / 2; k += length / 16) {
      auto square = [&](const float* points) {
        const Double4 step = load4(points + 3 * k) - load_exactly<3>(points + 3 * (k + length / 2));
        return sum_first<3>(step * step);
      };
      const double x = square(mobile), y = square(target);
      change += (x - y) * (x - y), size += y * y;
    }
    return change < 0.002 * size;
  }

  // Whether `measure` is sure to doubt all these items, given their right sums of squares.
  static bool would_doubt(const F& residuals, const F& x, const F& y, int count) {
    const F margin = margin_of(1.1 * residuals, x, 0, y);
    for (int lane = 0; lane < count; ++lane) {
      if (!(margin[lane] < 0)) return false;
    }
    return true;
  }

 private:
  // A step is as many points as a vector has lanes: three vectors, each with a phase of its own.
  struct Chain {
    V y[kChain][3];
  };

  struct Sums {
    V x, xx, xy[3];
    QJ_INLINE Sums operator+(const Sums& b) const {
      return {x + b.x, xx + b.xx, {xy[0] + b.xy[0], xy[1] + b.xy[1], xy[2] + b.xy[2]}};
    }
  };

  // Positive where the bound on the error leaves 2 of the contract's 64 eps s to spare.
  static QJ_INLINE F margin_of(const F& residuals, const F& x, const F& of_mean, const F& y) {
    const F raw = x + of_mean;
    const F error = kDepth * (kEps / 2) * (raw + 2 * sqrt(raw) * (sqrt(of_mean) + sqrt(3 * y)));
    // The RMSD is at most sqrt(2) s, and so the bound on its square needs a limit of its own.
    return min(124 * kEps * sqrt(residuals * (x + y)), 56 * kEps * (x + y)) - error;
  }

  template <class Load>
  static QJ_INLINE Sums chain_sums(const Chain& chain, const Load& load) {
    V x = load(0);
    Sums sums = {x, x * x, {x * chain.y[0][0], x * chain.y[0][1], x * chain.y[0][2]}};
    QJ_UNROLL for (int step = 1; step < kChain; ++step) {
      x = load(step);
      sums.x += x, sums.xx += x * x;
      QJ_UNROLL for (int j = 0; j < 3; ++j) sums.xy[j] += x * chain.y[step][j];
    }
    return sums;
  }

  // Where the numbers of a phase go, in a row of twelve that holds x, y and z four times over.
  static QJ_INLINE void add_widened(V v, int phase, Double4 (&row)[3]) {
    QJ_UNROLL for (int i = 0; i < kWidth / 4; ++i) {
      row[(phase * kWidth / 4 + i) % 3] += widened(Float4{v[4 * i], v[4 * i + 1], v[4 * i + 2], v[4 * i + 3]});
    }
  }

  static QJ_INLINE Double4 by_axis(const Double4 (&row)[3]) {
    return (row[0] + shuffled<3, 4, 5, 6>(row[0], row[1])) +
           (shuffled<2, 3, 4, 5>(row[1], row[2]) + shuffled<1, 2, 3, 0>(row[2], row[2]));
  }

  __attribute__((noinline)) void sum(const float* points, const uintptr_t (&ahead)[2], PointSums<3>& out) const {
    Double4 rows[5][3];
    QJ_UNROLL for (int i = 0; i < 15; ++i) rows[i / 3][i % 3] = Double4{};
    V origins[3];
    QJ_UNROLL for (int phase = 0; phase < 3; ++phase) {
      QJ_UNROLL for (int i = 0; i < kWidth; ++i) origins[phase][i] = points[pivot_ + (phase * kWidth + i) % 3];
    }
    for (int64_t first = 0; first < chains_; first += 4) {
      QJ_UNROLL for (int phase = 0; phase < 3; ++phase) {
        const Chain* table = &table_[phase * chains_];
        auto fetch = [&](int64_t c) QJ_LAMBDA {
          constexpr int kBytes = kChain * kVectorBytes / 2;
          QJ_UNROLL for (int byte = 0; byte < kBytes; byte += 64) {
            QJ_UNROLL for (const uintptr_t stream : ahead) {
              __builtin_prefetch(reinterpret_cast<void*>(stream + (3 * c + phase) * kBytes + byte), 0, 2);
            }
          }
        };
        auto whole = [&](int64_t c) QJ_LAMBDA {
          const float* start = points + 3 * kChain * kWidth * c;
          fetch(c);
          return chain_sums(table[c], [&](int step) QJ_LAMBDA {
            return load_vector<V>(start + (3 * step + phase) * kWidth) - origins[phase];
          });
        };
        Sums sums;
        if (first + 4 < chains_) {
          sums = whole(first) + whole(first + 1);
          sums = sums + (whole(first + 2) + whole(first + 3));
        } else {
          fetch(chains_ - 1);
          sums = chain_sums(table[chains_ - 1], [&](int step) QJ_LAMBDA {
            const float* start = points + last_starts_[step] + phase * kWidth;
            return (V)((Bits)(load_vector<V>(start) - origins[phase]) & last_kept_[phase][step]);
          });
          const int64_t left = chains_ - 1 - first;
          if (left & 1) sums = sums + whole(first + left - 1);
          if (left & 2) sums = sums + (whole(first) + whole(first + 1));
        }
        add_widened(sums.x, phase, rows[0]), add_widened(sums.xx, phase, rows[1]);
        QJ_UNROLL for (int j = 0; j < 3; ++j) add_widened(sums.xy[j], phase, rows[2 + j]);
      }
    }
    out.x = by_axis(rows[0]), out.xx = by_axis(rows[1]);
    QJ_UNROLL for (int j = 0; j < 3; ++j) out.xy[j] = by_axis(rows[2 + j]);
  }

  Measured solved(const PointSums<3>* items, int count) const {
    LaneSums<3> sums;
    sums.read_mobile(items);
    F covariance[3][3], raw = 0, of_mean = 0;
    QJ_UNROLL for (int i = 0; i < 3; ++i) {
      raw = raw + sums.xx[i], of_mean = of_mean + sums.x[i] * sums.x[i] * (1.0 / length_);
      QJ_UNROLL for (int j = 0; j < 3; ++j) covariance[i][j] = sums.xy[j][i] - sums.x[i] * mean_y_[j];
    }
    const F x = raw - of_mean, residuals = x + squares_y_ - 2 * top_eigenvalue(covariance);
    const F margin = margin_of(residuals, x, of_mean, squares_y_);
    Measured measured = {residuals * (1.0 / length_)};
    for (int lane = 0; lane < count; ++lane) {
      // The bound does not hold for products that underflow.
      measured.doubtful |= !(margin[lane] > 0 && measured.mean_square[lane] > 1e-30) << lane;
    }
    return measured;
  }

  const int64_t length_, chains_;
  std::unique_ptr<Chain[]> table_;
  int64_t pivot_ = 0;  // the offset of the point nearest the centroid
  int64_t last_starts_[kChain];
  Bits last_kept_[3][kChain];
  Double4 mean_y_;
  double squares_y_;
};

// A batch that is close to its target throughout never needs the table.
class LazyFloatRuns {
 public:
  const FloatRuns& of(const Call& call) {
    std::call_once(once_, [&] { runs_.emplace(call.operands[kTarget].item<float>(0), call.length('N')); });
    return *runs_;
  }

 private:
  std::once_flag once_;
  std::optional<FloatRuns> runs_;
};

}  // namespace quatjax
