// The sums and residuals of 3D float64 items against one target, with one item in each lane. A block is
// transposed once, and both loops then run at the full width of a register.
#pragma once

#include <memory>

#include "kernels/converted_target.h"
#include "kernels/lane_sums.h"
#include "simd/units.h"

namespace quatjax {

class DoubleLanes {
  static constexpr int D = 3;
  using F = Lanes<double>;
  using V = F::Part;
  using U = Units<double>;

 public:
  // A block of longer items would leave the second cache.
  static constexpr int64_t kLongest = 512;

  // Spare lanes repeat the last item. The sums are from each item's point at the target's pivot.
  void sum(const ConvertedTarget& target, const Operand& mobile, int64_t first, int count, F (&pivot)[D],
           LaneSums<D>& sums) {
    const int64_t size = target.length * D;
    if (!offsets_) offsets_.reset(new Aligned[F::kParts * size]);
    upcoming_ = reinterpret_cast<uintptr_t>(mobile.item<char>(first)) + F::kCount * size * sizeof(double);
    for (int part = 0; part < F::kParts; ++part) {
      V* const x = &offsets_[part * size].vector;
      load(mobile, first + std::min(part * F::kWidth, count - 1), first + count - 1, size, x);
      V origin[D], totals[D][2 + D] = {};
      QJ_UNROLL for (int i = 0; i < D; ++i) pivot[i].part[part] = origin[i] = x[target.pivot + i];
      for (int64_t begin = 0; begin < size; begin += kRun * D) {
        V run[D][2 + D];
        QJ_UNROLL for (int m = 0; m < D * (2 + D); ++m) run[m / (2 + D)][m % (2 + D)] = V{};
        for (int64_t k = begin, end = std::min(size, begin + kRun * D); k < end; k += D) {
          fetch();
          QJ_UNROLL for (int i = 0; i < D; ++i) {
            const V offset = x[k + i] -= origin[i];
            run[i][0] += offset, run[i][1] += offset * offset;
            QJ_UNROLL for (int j = 0; j < D; ++j) run[i][2 + j] += offset * target.points[k + j];
          }
        }
        QJ_UNROLL for (int m = 0; m < D * (2 + D); ++m) totals[m / (2 + D)][m % (2 + D)] +=
            run[m / (2 + D)][m % (2 + D)];
      }
      QJ_UNROLL for (int i = 0; i < D; ++i) {
        sums.x[i].part[part] = totals[i][0], sums.xx[i].part[part] = totals[i][1];
        QJ_UNROLL for (int j = 0; j < D; ++j) sums.xy[j][i].part[part] = totals[i][2 + j];
      }
    }
  }

  // The sum of the squares of y - mean_y - matrix (x - mean_x), for the block of the last `sum`.
  F residuals(const ConvertedTarget& target, const F (&matrix)[D][D], const F (&mean_x)[D], const F (&mean_y)[D]) {
    const int64_t size = target.length * D;
    F squares;
    for (int part = 0; part < F::kParts; ++part) {
      const V* const x = &offsets_[part * size].vector;
      V entries[D][D], shift[D], total = {};
      QJ_UNROLL for (int i = 0; i < D; ++i) {
        shift[i] = mean_y[i].part[part];
        QJ_UNROLL for (int j = 0; j < D; ++j) {
          entries[i][j] = matrix[i][j].part[part], shift[i] -= entries[i][j] * mean_x[j].part[part];
        }
      }
      for (int64_t begin = 0; begin < size; begin += kRun * D) {
        V run[D] = {};
        for (int64_t k = begin, end = std::min(size, begin + kRun * D); k < end; k += D) {
          fetch();
          QJ_UNROLL for (int i = 0; i < D; ++i) {
            V residual = target.points[k + i] - shift[i];
            QJ_UNROLL for (int j = 0; j < D; ++j) residual -= entries[i][j] * x[k + j];
            run[i] += residual * residual;
          }
        }
        QJ_UNROLL for (int i = 0; i < D; ++i) total += run[i];
      }
      squares.part[part] = total;
    }
    return squares;
  }

 private:
  // So many points are summed in sequence.
  static constexpr int64_t kRun = 32;

  struct alignas(V) Aligned {
    V vector;
  };

  QJ_INLINE void load(const Operand& mobile, int64_t first, int64_t last, int64_t size, V* out) {
    const char* lanes[F::kWidth];
    QJ_UNROLL for (int i = 0; i < F::kWidth; ++i) lanes[i] = mobile.item<char>(std::min(first + i, last));
    for (int64_t next = 0; next < size; next += U::kSize) {
      if (next % (D * U::kSize) < (D - 1) * U::kSize) fetch();
      const int64_t start = std::min(next, size - U::kSize);
      V unit[U::kSize];
      U::load(lanes, start * sizeof(double), unit);
      QJ_UNROLL for (int i = 0; i < U::kSize; ++i) out[start + i] = unit[i];
    }
  }

  // The next block arrives at an even pace: a third of it in each of the three loops.
  QJ_INLINE void fetch() {
    __builtin_prefetch(reinterpret_cast<void*>(upcoming_), 0, 2);
    upcoming_ += kVectorBytes;
  }

  std::unique_ptr<Aligned[]> offsets_;
  uintptr_t upcoming_ = 0;
};

}  // namespace quatjax
