// The sums of point_sums.h for a full block of short float32 items without weights. With one item
// in each lane from the start, nothing is left to do for each item by itself.
#pragma once

#include "kernels/converted_target.h"
#include "kernels/lane_sums.h"

namespace quatjax {

template <int D>
class ShortItems {
  using F = Lanes<double>;
  static constexpr int kLongest = 24;

 public:
  // Returns false, and does nothing, unless the items are short and lie side by side.
  static bool sum(const Call& call, int64_t first, bool center, Origins* origins, LaneSums<D>& sums) {
    const int64_t length = call.length('N');
    if (!takes(call)) return false;
    const int64_t bytes = length * D * sizeof(float);
    if (!call.operands[kMobile].evenly_apart(bytes)) return false;
    if (!call.operands[kTarget].evenly_apart(bytes)) return false;
    F x[kLongest * D], y[kLongest * D], pivot_x[D], pivot_y[D];
    load(call.operands[kMobile].item<float>(first), length * D, x);
    load(call.operands[kTarget].item<float>(first), length * D, y);
    for (int i = 0; i < D; ++i) pivot_x[i] = center ? x[i] : F(0), pivot_y[i] = center ? y[i] : F(0);
    scatter(pivot_x, [&](int lane) -> auto& { return origins[lane].x; });
    scatter(pivot_y, [&](int lane) -> auto& { return origins[lane].y; });
    for (int part = 0; part < F::kParts; ++part) {
      sum_offsets(x, length, pivot_x, part, sums.x, sums.xx);
      sum_offsets(y, length, pivot_y, part, sums.y, sums.yy);
      F::Part products[D * D] = {};
      for (int64_t k = 0; k < length * D; k += D) {
        QJ_UNROLL for (int m = 0; m < D * D; ++m) { products[m] += y[k + m / D].part[part] * x[k + m % D].part[part]; }
      }
      QJ_UNROLL for (int m = 0; m < D * D; ++m) sums.xy[m / D][m % D].part[part] = products[m];
    }
    sums.weight = double(length);
    return true;
  }

  static bool takes(const Call& call) {
    const int64_t length = call.length('N');
    return length >= 2 && length <= kLongest && !call.operands[kWeights] && !call.operands[kMask];
  }

  // The mobile sums alone, against one centred target. Spare lanes repeat the last item.
  static void sum_against(const ConvertedTarget& target, const Operand& mobile, int64_t first, int count, F (&pivot)[D],
                          LaneSums<D>& sums) {
    const int size = target.length * D;
    const float* items = mobile.item<float>(first);
    float copies[F::kCount * kLongest * D];
    if (count < F::kCount || !mobile.evenly_apart(size * sizeof(float))) {
      for (int lane = 0; lane < F::kCount; ++lane) {
        std::copy_n(mobile.item<float>(first + std::min(lane, count - 1)), size, copies + lane * size);
      }
      items = copies;
    }
    F x[kLongest * D];
    load(items, size, x);
    QJ_UNROLL for (int i = 0; i < D; ++i) pivot[i] = x[target.pivot + i];
    const double* y = target.points.data();
    QJ_UNROLL for (int i = 0; i < D; ++i) {
      F sum = 0, squares = 0, products[D];
      QJ_UNROLL for (F& product : products) product = 0;
      const F origin = pivot[i];
      const F* coordinate = x + i;
      for (const double* point = y; point != y + size; point += D, coordinate += D) {
        const F offset = *coordinate - origin;
        sum = sum + offset, squares = squares + offset * offset;
        QJ_UNROLL for (int j = 0; j < D; ++j) products[j] = products[j] + offset * point[j];
      }
      sums.x[i] = sum, sums.xx[i] = squares;
      QJ_UNROLL for (int j = 0; j < D; ++j) sums.xy[j][i] = products[j];
    }
  }

 private:
  static QJ_INLINE void load(const float* items, int size, F* out) {
    for (int lane = 0; lane < F::kCount; lane += Quads<float>::kItems) {
      for (int next = 0; next < size; next += 4) {
        const int start = std::min(next, size - 4);
        Quads<float> quads;
        quads.load(items + lane * size + start, size);
        prefetch(items + lane * size + next * Quads<float>::kItems);
        prefetch(items + lane * size + next * Quads<float>::kItems, 64);
        QJ_UNROLL for (int i = 0; i < 4; ++i) {
          QJ_UNROLL for (int k = 0; k < Quads<float>::kItems; k += 4) {
            const Double4 wide = load4(reinterpret_cast<const float*>(quads.rows + i) + k);
            std::memcpy(&out[start + i][lane + k], &wide, sizeof wide);
          }
        }
      }
    }
  }

  // The points become their offsets from the pivot.
  static QJ_INLINE void sum_offsets(F* points, int64_t length, const F (&pivot)[D], int part, F (&sum)[D],
                                    F (&squares)[D]) {
    F::Part total[D] = {}, total_squares[D] = {};
    for (int64_t k = 0; k < length * D; k += D) {
      QJ_UNROLL for (int i = 0; i < D; ++i) {
        const F::Part offset = points[k + i].part[part] -= pivot[i].part[part];
        total[i] += offset, total_squares[i] += offset * offset;
      }
    }
    QJ_UNROLL for (int i = 0; i < D; ++i) { sum[i].part[part] = total[i], squares[i].part[part] = total_squares[i]; }
  }
};

}  // namespace quatjax
