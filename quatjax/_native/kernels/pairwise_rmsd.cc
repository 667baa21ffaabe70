// All-pairs RMSD: tiles of a matrix product of differences, each solved while it is in cache.
#include "kernels/call.h"
#include "kernels/common_structure.h"
#include "kernels/items.h"

namespace quatjax {
namespace {

constexpr int kRows = kPairwiseRmsd.operand("rows"), kColumns = kPairwiseRmsd.operand("columns"),
              kWeights = kPairwiseRmsd.operand("weights"), kMask = kPairwiseRmsd.operand("mask");
constexpr int kSymmetric = kPairwiseRmsd.option("symmetric"), kRmsd = kPairwiseRmsd.result("rmsd");

using F = Lanes<double>;
constexpr int64_t kTileRows = 32;
// Rows that share each load of a column vector. Their twelve sums fill the registers.
constexpr int kGroup = 4;
// A sum of so many float32 products is off by at most about 20 eps, even where all are equal.
constexpr int64_t kRun = 108;
// A mean square below this share of the two differences' would show that in its fourth digit.
constexpr double kClose = 0.012;

struct Covariance {
  F e[3][3];
};

template <class T>
using Part = typename Lanes<T>::Part;

// Adds the products of one axis of a group of row frames with one vector of column frames.
template <class T>
__attribute__((noinline)) void add_products(const T* rows, const Part<T>* columns, int64_t points,
                                            Part<T> (&out)[kGroup][3]) {
  Part<T> sums[kGroup][3] = {};
  _Pragma("GCC unroll 4") for (int64_t k = 0; k < points; ++k) {
    QJ_UNROLL for (int i = 0; i < 3 * kGroup; ++i) {
      sums[i / 3][i % 3] += rows[kGroup * k + i / 3] * columns[3 * k + i % 3];
    }
  }
  QJ_UNROLL for (int i = 0; i < 3 * kGroup; ++i) out[i / 3][i % 3] += sums[i / 3][i % 3];
}

template <class T>
class Table {
  static constexpr int kWidth = Lanes<T>::kWidth, kVectors = F::kCount / kWidth;
  // The points of one block of columns that fit in the first-level cache.
  static constexpr int64_t kStretch = 8 * kRun * 8 / (F::kCount * sizeof(T));

 public:
  Table(const Call& call, int64_t first_row)
      : call_(call),
        first_row_(first_row),
        rows_(call.last_axis),
        columns_(call.length('M')),
        // A device that holds only some of the rows cannot use the symmetry.
        symmetric_(call.options[kSymmetric] && rows_ == columns_),
        common_(call.operands[kColumns].item<T>(first_row), columns_, call.length('N'),
                call.operands[kWeights].item<T>(first_row), call.operands[kMask].item<uint8_t>(first_row)),
        points_(common_.size()),
        blocks_((columns_ + F::kCount - 1) / F::kCount),
        packed_(new Part<T>[blocks_.size() * kVectors * 3 * points_ + 1]) {}

  void fill() {
    call_.threads.for_each(columns_, F::kCount, [&](int64_t begin, int64_t end) { pack_columns(begin, end); });
    // A small table gets low tiles, so that every thread has its share.
    const int64_t height = rows_ < 8 * kTileRows * call_.threads.count ? F::kCount : kTileRows;
    // The last rows of a triangle are the longest, so they go first.
    const int64_t tiles = (rows_ + height - 1) / height;
    call_.threads.for_each(tiles, 1, [&](int64_t turn, int64_t) {
      const int64_t top = (tiles - 1 - turn) * height;
      fill_rows(top, std::min(height, rows_ - top));
    });
  }

 private:
  struct Row : Decomposed<double> {
    Packed<T> difference;
    double whole_with_common[3][3];  // xᵀr, for the whole frame x
  };

  Part<T>* block_from(int64_t j) const { return &packed_[j / kWidth * 3 * points_]; }
  Packed<T> column(int64_t j) const { return common_.in_lane(block_from(j), j % kWidth); }

  T* cell(int64_t row, int64_t column) const {
    return static_cast<T*>(call_.results[kRmsd]) + (first_row_ + row) * columns_ + column;
  }

  void pack_columns(int64_t begin, int64_t end) {
    const T* columns = call_.operands[kColumns].item<T>(first_row_);
    auto frames = [&](int64_t i) { return columns + 3 * (begin + i) * call_.length('N'); };
    blocks_[begin / F::kCount] = common_.decompose(frames, end - begin, block_from(begin));
  }

  static Decomposed<double> in_lane(const Decomposed<F>& block, int lane) {
    Decomposed<double> decomposed;
    for (size_t i = 0; i < sizeof decomposed / sizeof(double); ++i) {
      reinterpret_cast<double*>(&decomposed)[i] = reinterpret_cast<const F*>(&block)[i][lane];
    }
    return decomposed;
  }

  // From kGroup adjacent columns to a group of rows.
  void copy_group(Packed<T> from, Packed<T> to) const {
    for (int64_t k = 0; k < points_; ++k) {
      QJ_UNROLL for (int i = 0; i < 3; ++i) {
        if constexpr (kWidth >= kGroup) {
          std::memcpy(&to(k, i), &from(k, i), kGroup * sizeof(T));
        } else {
          std::memcpy(&to(k, i), &from(k, i), kWidth * sizeof(T));
          std::memcpy(&to(k, i) + kWidth, &from(k + points_, i), kWidth * sizeof(T));
        }
      }
    }
  }

  void pack_rows(int64_t top, int64_t height, T* storage, Row* rows) const {
    auto place = [&](int64_t i) {
      return Packed<T>{storage + i / kGroup * kGroup * 3 * points_ + i % kGroup, kGroup, kGroup * points_};
    };
    const std::unique_ptr<Part<T>[]> own(symmetric_ ? nullptr : new Part<T>[common_.block_size()]);
    for (int64_t first = 0; first < height; first += F::kCount) {
      const int count = std::min<int64_t>(F::kCount, height - first);
      Part<T>* const block = symmetric_ ? block_from(top + first) : own.get();
      auto frames = [&](int64_t i) { return call_.operands[kRows].item<T>(first_row_ + top + first + i); };
      const Decomposed<F> decomposed =
          symmetric_ ? blocks_[(top + first) / F::kCount] : common_.decompose(frames, count, block);
      for (int i = 0; i < count; ++i) {
        if (i % kGroup == 0) copy_group(common_.in_lane(block, i), place(first + i));
        Row& row = rows[first + i] = Row{in_lane(decomposed, i), place(first + i)};
        for (int m = 0; m < 9; ++m) {
          row.whole_with_common[m / 3][m % 3] =
              row.along * common_.covariance[m / 3][m % 3] + row.with_common[m / 3][m % 3];
        }
      }
    }
  }

  // The products of the differences, for `height` rows and the block of columns from `left`.
  void multiply(const Row* rows, int64_t height, int64_t left, Covariance* tile) const {
    if (!points_) std::memset(tile, 0, height * sizeof *tile);
    for (int64_t start = 0; start < points_; start += kStretch) {
      const int64_t end = std::min(start + kStretch, points_);
      for (int64_t i = 0; i < height; i += kGroup) {
        for (int vector = 0; vector < kVectors; ++vector) {
          const Part<T>* columns = &packed_[3 * (left / kWidth + vector) * points_];
          for (int axis = 0; axis < 3; ++axis) {
            Part<T> sums[kGroup][3];
            QJ_UNROLL for (int m = 0; m < 3 * kGroup; ++m) sums[m / 3][m % 3] = Part<T>{};
            for (int64_t k = start; k < end; k += kRun) {
              add_products(&rows[i].difference(k, axis), columns + 3 * k, std::min(kRun, end - k), sums);
            }
            QJ_UNROLL for (int m = 0; m < 3 * kGroup; ++m) {
              F::Part* total = tile[i + m / 3].e[axis][m % 3].part + vector;
              const T* sum = reinterpret_cast<const T*>(&sums[m / 3][m % 3]);
              QJ_UNROLL for (int part = 0; part < kWidth / F::kWidth; ++part) {
                const F::Part wide = load_widened(sum + part * F::kWidth);
                total[part] = start ? total[part] + wide : wide;
              }
            }
          }
        }
      }
    }
  }

  // The same products in double, for those vectors of a row that hold a `close` pair.
  __attribute__((noinline)) void multiply_again(const Row& row, int64_t left, const F::Mask& close,
                                                Covariance& products) const {
    for (int part = 0; part < F::kParts; ++part) {
      if (!any(close.part[part])) continue;
      const Packed<T> columns = column(left + part * F::kWidth);
      F::Part sums[9] = {};
      for (int64_t k = 0; k < points_; ++k) {
        QJ_UNROLL for (int m = 0; m < 9; ++m) {
          sums[m] += double(row.difference(k, m / 3)) * load_widened(&columns(k, m % 3));
        }
      }
      QJ_UNROLL for (int m = 0; m < 9; ++m) products.e[m / 3][m % 3].part[part] = sums[m];
    }
  }

  static QJ_INLINE Covariance covariance(const Row& a, const Decomposed<F>& b, const Covariance& products) {
    Covariance whole;
    const F sizes = b.size * a.size;
    QJ_UNROLL for (int m = 0; m < 9; ++m) {
      const int i = m / 3, j = m % 3;
      whole.e[i][j] = b.along * a.whole_with_common[i][j] + (b.with_common[j][i] * a.along + sizes * products.e[i][j]);
    }
    return whole;
  }

  F rmsd(const Row& row, int64_t top, int64_t left, Covariance& products) const {
    const Decomposed<F>& block = blocks_[left / F::kCount];
    const F total = block.square + row.square;
    const Covariance whole = covariance(row, block, products);
    F squares = total - 2 * top_eigenvalue(whole.e);
    if constexpr (sizeof(T) == 8) {
      sum_residuals(row, left, whole, squares < 1e-6 * total, squares);
    } else {
      // A frame's pairs with itself and with later frames are not stored from here.
      for (int64_t j = top; symmetric_ && j < left + F::kCount; ++j) squares[j - left] = total[j - left];
      const auto close = squares < kClose * (block.square_difference + row.square_difference);
      if (close.any()) {
        multiply_again(row, left, close, products);
        squares = total - 2 * top_eigenvalue(covariance(row, block, products).e);
      }
    }
    return sqrt(max(squares, 0)) + nan_unless_finite(total);
  }

  // Near-identical float64 frames lose half their digits in the eigenvalue.
  void sum_residuals(const Row& row, int64_t left, const Covariance& whole, const F::Mask& close, F& squares) const {
    if (!close.any()) return;
    const Decomposed<F>& block = blocks_[left / F::kCount];
    Solution<F, 3> best;
    solve(whole.e, best, false);
    F sum = 0;
    for (int64_t k = 0; k < points_; ++k) {
      for (int i = 0; i < 3; ++i) {
        F residual;
        for (int part = 0; part < F::kParts; ++part) {
          residual.part[part] = load_widened(&column(left + part * F::kWidth)(k, i));
        }
        residual = residual * block.size + block.along * common_(k, i);
        for (int j = 0; j < 3; ++j) {
          const double x = row.along * common_(k, j) + row.size * row.difference(k, j);
          residual = residual - best.rotation[i][j] * x;
        }
        sum = sum + residual * residual;
      }
    }
    squares = F::where(close, sum, squares);
  }

  void fill_rows(int64_t top, int64_t height) {
    std::vector<T> storage(((height + kGroup - 1) / kGroup * 3 * points_ + 1) * kGroup);
    Row rows[kTileRows];
    pack_rows(top, height, storage.data(), rows);
    std::vector<Covariance> tile(kTileRows);
    F values[kTileRows];
    // One set takes the lower triangle, where a few last frames make short rows and no spare lanes.
    for (int64_t left = 0; left < (symmetric_ ? top + height : columns_); left += F::kCount) {
      stop_if_interrupted();
      const int64_t width = std::min<int64_t>(F::kCount, columns_ - left);
      for (int64_t j = left; symmetric_ && j < left + width; ++j) {
        // The mirrored stores are far apart, and would each wait for memory.
        for (int64_t i = 0; i < height; i += 7) __builtin_prefetch(cell(j, top + i), 1);
      }
      const int64_t first = symmetric_ ? std::max<int64_t>(0, left - top) : 0;
      multiply(rows + first, height - first, left, tile.data() + first);
      for (int64_t i = first; i < height; ++i) values[i] = rmsd(rows[i], top + i, left, tile[i]);
      store(values, top, height, left, width);
    }
  }

  void store(const F* rmsd, int64_t top, int64_t height, int64_t left, int64_t width) const {
    const bool on_diagonal = symmetric_ && left >= top;
    for (int64_t i = 0; !on_diagonal && i < height; ++i) {
      store_items<T, 1>(cell(top + i, left), 0, width, rmsd + i);
    }
    for (int64_t j = left; symmetric_ && j < left + width; ++j) {
      T* mirrored = cell(j, top);
      for (int64_t i = 0; !on_diagonal && i < height; ++i) mirrored[i] = rmsd[i][j - left];
      for (int64_t i = j; on_diagonal && i < top + height; ++i) {
        *cell(i, j) = *cell(j, i) = (i > j) * rmsd[i - top][j - left];
      }
    }
  }

  const Call& call_;
  const int64_t first_row_, rows_, columns_;
  const bool symmetric_;
  const CommonStructure<T> common_;
  const int64_t points_;  // that the mask keeps
  std::vector<Decomposed<F>> blocks_;
  // One column frame in each lane. It starts unset, so that the threads share its page faults.
  std::unique_ptr<Part<T>[]> packed_;
};

template <class T>
void run(const Call& call) {
  for (int64_t row = 0; row < call.items; row += call.last_axis) Table<T>(call, row).fill();
}

}  // namespace

void pairwise_rmsd(const Call& call) { (call.float64 ? run<double> : run<float>)(call); }

}  // namespace quatjax
