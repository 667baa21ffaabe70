// The loop of shared_target.h for AVX-512 and long float32 items: eight points at once, with one
// vector for each coordinate. That takes half the arithmetic, and a mask costs none.
#pragma once

#include "kernels/converted_target.h"
#include "kernels/point_sums.h"

namespace quatjax {

#if !defined(__AVX512F__)

template <int D>
class EightPoints {};

#else

template <int D>
class EightPoints {
 public:
  // A longer target leaves the cache, and two items at once then read it half as often.
  static constexpr int64_t kLongest = 16384;

  EightPoints(const PointPair<float, D>& pair, Double4 origin) : target_((pair.length + 7) / 8) {
    for (int64_t k = 0; k < pair.length; ++k) {
      if (pair.mask && !pair.mask[k]) continue;
      const Double4 y = load_exactly<D>(pair.target + k * D) - origin;
      for (int j = 0; j < D; ++j) target_[k / 8].y[j][k % 8] = y[j];
    }
  }

  // Leaves the target's sums and the weight alone, except with kPerItem.
  template <int Flags>
  __attribute__((noinline)) void sum(const PointPair<float, D> pair, Double4 origin, PointSums<D>& out) const {
    Double8 x[4] = {}, xx[4] = {}, xy[D][4] = {}, y[4] = {}, yy = {}, weight = {};
    __m256 least = {};
    const Group* target = target_.data();
    auto add = [&](int64_t k, int count) QJ_LAMBDA {
      __mmask8 kept = (1 << count) - 1;
      if constexpr (Flags & kMasked) {
        const __m128i flags = count == 8 ? _mm_loadu_si64(pair.mask + k) : _mm_maskz_loadu_epi8(kept, pair.mask + k);
        kept = _mm_test_epi8_mask(flags, flags);
      }
      Double8 w = _mm512_maskz_mov_pd(kept, _mm512_set1_pd(1));
      if constexpr (Flags & kWeighted) {
        const __m256 narrow = _mm256_maskz_loadu_ps(kept, pair.weights + k);
        w = _mm512_cvtps_pd(narrow), least = _mm256_min_ps(narrow, least);
      }
      const Group& t = target[k / 8];
      __m256 coordinates[D];
      separate(pair.mobile + k * D, count, coordinates);
      QJ_UNROLL for (int i = 0; i < D; ++i) {
        Double8 v = _mm512_maskz_cvtps_pd(kept, coordinates[i]);
        if constexpr (Flags & kShifted) v = _mm512_maskz_sub_pd(kept, v, _mm512_set1_pd(origin[i]));
        const Double8 wv = Flags & kWeighted ? w * v : v;
        x[i] += wv, xx[i] += wv * v;
        QJ_UNROLL for (int j = 0; j < D; ++j) xy[j][i] += wv * t.y[j];
      }
      if constexpr (Flags & kPerItem) {
        Double8 square = {};
        QJ_UNROLL for (int j = 0; j < D; ++j) y[j] += w * t.y[j], square += t.y[j] * t.y[j];
        yy += w * square, weight += w;
      }
    };
    int64_t k = 0;
    for (; k + 8 <= pair.length; k += 8) {
      prefetch(pair.mobile + k * D), prefetch(pair.mobile + k * D, 64);
      if constexpr (Flags & kPerItem && Flags & kWeighted) prefetch(pair.weights + k);
      if constexpr (Flags & kPerItem && Flags & kMasked) prefetch(pair.mask + k);
      add(k, 8);
    }
    if (k < pair.length) add(k, pair.length - k);

    out.x = totals(x), out.xx = totals(xx);
    QJ_UNROLL for (int j = 0; j < D; ++j) out.xy[j] = totals(xy[j]);
    if constexpr (Flags & kPerItem) {
      const Double4 rest = totals({yy, weight});
      out.y = totals(y), out.yy = Double4{rest[0]};
      out.weight = any(least < 0) ? kNaN : rest[1];
    }
  }

 private:
  using Double8 = Vector<double, 8>;
  struct Group {
    Double8 y[D];
  };

  // Reads exactly `count` points.
  static QJ_INLINE void separate(const float* points, int count, __m256 (&out)[D]) {
    const uint32_t used = (uint64_t{1} << count * D) - 1;
    const __m512 low = _mm512_maskz_loadu_ps(used, points);
    __m512 high = low;
    if (D == 3) high = _mm512_castps256_ps512(_mm256_maskz_loadu_ps(used >> 16, points + 16));
    if (D == 4) high = _mm512_maskz_loadu_ps(used >> 16, points + 16);
    QJ_UNROLL for (int i = 0; i < D; ++i) {
      const auto places = Vector<int, 16>{0, 1, 2, 3, 4, 5, 6, 7} * D + i;
      out[i] = _mm512_castps512_ps256(_mm512_permutex2var_ps(low, (__m512i)places, high));
    }
  }

  // The sum over the lanes of each vector.
  static QJ_INLINE Double4 totals(const Double8 (&v)[4]) {
    const Double8 a = _mm512_unpacklo_pd(v[0], v[1]) + _mm512_unpackhi_pd(v[0], v[1]);
    const Double8 b = _mm512_unpacklo_pd(v[2], v[3]) + _mm512_unpackhi_pd(v[2], v[3]);
    const Double8 both = QJ_SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13) + QJ_SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15);
    return _mm512_castpd512_pd256(both) + _mm512_extractf64x4_pd(both, 1);
  }

  std::vector<Group> target_;
};

#endif

}  // namespace quatjax
