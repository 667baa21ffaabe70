// The distance of points where they stand.
#include "kernels/point_sums.h"

namespace quatjax {
namespace {

static_assert(kDeviation.operand("mobile") == kMobile && kDeviation.operand("target") == kTarget &&
              kDeviation.operand("weights") == kWeights && kDeviation.operand("mask") == kMask);
constexpr int kRmsd = kDeviation.result("rmsd"), kMeanSquare = kDeviation.result("mean_square");

// Without weights, the numbers need not be told apart as x, y and z. At least kWidth of them.
template <class T, int kWidth>
QJ_INLINE double sum_of_squares(const T* a, const T* b, int64_t count) {
  using Doubles = Vector<double, kWidth>;
  auto difference = [&](int64_t k) QJ_LAMBDA {
    return widened<kWidth>(load_vector<Vector<T, kWidth>>(a + k) - load_vector<Vector<T, kWidth>>(b + k));
  };
  Doubles sums[2] = {}, lane;
  int64_t k = 0;
  for (; k + 2 * kWidth <= count; k += 2 * kWidth) {
    QJ_UNROLL for (size_t byte = 0; byte < 2 * kWidth * sizeof(T); byte += 64) prefetch(a + k, byte),
        prefetch(b + k, byte);
    QJ_UNROLL for (int i = 0; i < 2; ++i) sums[i] += difference(k + i * kWidth) * difference(k + i * kWidth);
  }
  if (k + kWidth <= count) sums[0] += difference(k) * difference(k), k += kWidth;
  // The last numbers again, without those that are already in the sum.
  QJ_UNROLL for (int i = 0; i < kWidth; ++i) lane[i] = i;
  const Doubles last = lane < double(kWidth - (count - k)) ? Doubles{} : difference(count - kWidth);
  return sum_of_lanes<double, kWidth>(sums[0] + sums[1] + last * last);
}

template <class T, int D>
struct Deviation {
  static constexpr int kWidth = kVectorBytes / sizeof(double);

  static void run(const Call& call) {
    const bool split = splits_items(call.threads, call.items, call.length('N'));
    const int64_t grain = split ? call.items : 1 + kGrain / (call.length('N') + 4);
    T *rmsd = static_cast<T*>(call.results[kRmsd]), *mean_square = static_cast<T*>(call.results[kMeanSquare]);
    call.threads.for_each_apart(call.items, grain, [&](int64_t begin, int64_t end) {
      for (int64_t item = begin; item < end; ++item) {
        double square = mean_square_of({call, item}, split ? &call.threads : nullptr);
        square += nan_unless_finite(square);
        if (rmsd) rmsd[item] = std::sqrt(square);
        if (mean_square) mean_square[item] = square;
      }
    });
  }

  static QJ_INLINE double mean_square_of(const PointPair<T, D>& pair, const Threads* threads) {
    if (!pair.weights && !pair.mask && pair.length * D >= kWidth && pair.length <= kLeafSize<T>) {
      return sum_of_squares<T, kWidth>(pair.mobile, pair.target, pair.length * D) / pair.length;
    }
    const Residuals sums = sum_points<T>(pair.length, threads, [&](int64_t begin, int64_t end) {
      if (!pair.weights && !pair.mask && (end - begin) * D >= kWidth) {
        const int64_t at = begin * D;
        return Residuals{sum_of_squares<T, kWidth>(pair.mobile + at, pair.target + at, (end - begin) * D),
                         double(end - begin)};
      }
      Double4 squares = {};
      const double weight = pair.visit(
          begin, end, {}, [&](Double4 x, Double4 y, auto weigh) QJ_LAMBDA { squares += weigh(y - x) * (y - x); });
      return Residuals{sum_first<D>(squares), weight};
    });
    return sums.squares / (sums.weight == 0 ? 1 : sums.weight);
  }
};

}  // namespace

void deviation(const Call& call) { dispatch<Deviation>(call, call.length('D')); }

}  // namespace quatjax
