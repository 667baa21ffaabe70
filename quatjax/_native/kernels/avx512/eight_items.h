// The loop of shared_target.h for AVX-512 and short float32 items: one item in each lane, so that
// the sums need no shuffling on their way to the solver.
#pragma once

#include "kernels/converted_target.h"
#include "kernels/lane_sums.h"

namespace quatjax {

// From this length on, eight_points.h is as fast. A shorter item's mask also fits in 64 bits.
constexpr int64_t kLongItem = 64;

#if defined(__AVX512F__)

// Turns `count` numbers of each of eight items into one vector for each number. `out` needs room
// for a multiple of four.
QJ_INLINE void transpose_items(const float* const (&items)[8], int64_t count, __m256* out) {
  auto four = [&](int64_t at, __mmask8 used) QJ_LAMBDA {
    Quads<float> quads;
    QJ_UNROLL for (int k = 0; k < 4; ++k) {
      quads.rows[k] =
          _mm256_set_m128(_mm_maskz_loadu_ps(used, items[k + 4] + at), _mm_maskz_loadu_ps(used, items[k] + at));
    }
    quads.transpose_halves();
    QJ_UNROLL for (int k = 0; k < 4; ++k) out[at + k] = quads.rows[k];
  };
  int64_t at = 0;
  for (; at + 4 <= count; at += 4) four(at, 0xff);
  if (at < count) four(at, (1 << (count - at)) - 1);
}

// Fills one part of `out` with the items from `first` on. Spare lanes repeat item `last`.
template <int Flags, int D>
__attribute__((noinline)) void sum_eight_items(const Call& call, const ConvertedTarget& target, int64_t first,
                                               int64_t last, int part, LaneSums<D>& out, Lanes<double> (&origins)[D]) {
  using Double8 = Vector<double, 8>;
  constexpr bool kItemWeights = Flags & kPerItem && Flags & kWeighted;
  constexpr bool kItemMask = Flags & kPerItem && Flags & kMasked;
  const int64_t length = target.length;
  const float *mobiles[8], *item_weights[8];
  Vector<uint64_t, 8> masks = {};
  QJ_UNROLL for (int lane = 0; lane < 8; ++lane) {
    const int64_t index = std::min(first + lane, last);
    mobiles[lane] = call.operands[kMobile].item<float>(index);
    if constexpr (kItemWeights) item_weights[lane] = call.operands[kWeights].item<float>(index);
    if constexpr (kItemMask) {
      const uint8_t* mask = call.operands[kMask].item<uint8_t>(index);
      const __m512i flags = _mm512_maskz_loadu_epi8((uint64_t{1} << length) - 1, mask);
      masks[lane] = _mm512_test_epi8_mask(flags, flags);
    }
  }
  __m256 numbers[kLongItem * D], weights[kLongItem];
  transpose_items(mobiles, length * D, numbers);
  if constexpr (kItemWeights) transpose_items(item_weights, length, weights);

  auto kept_at = [&](int64_t k) QJ_LAMBDA -> __mmask8 {
    return kItemMask ? _mm512_test_epi64_mask((__m512i)masks, _mm512_set1_epi64(1ll << k)) : 0xff;
  };
  Double8 origin[D] = {};
  if constexpr (Flags & kPerItem) {
    // Each item's first point that counts.
    __mmask8 missing = 0xff;
    for (int64_t k = 0; missing && k < length; ++k) {
      __mmask8 found = missing & kept_at(k);
      if (kItemWeights) found &= _mm256_cmp_ps_mask(weights[k], __m256{}, _CMP_NEQ_UQ);
      QJ_UNROLL for (int i = 0; i < D; ++i) { origin[i] = _mm512_mask_cvtps_pd(origin[i], found, numbers[k * D + i]); }
      missing &= ~found;
    }
  } else {
    QJ_UNROLL for (int i = 0; i < D; ++i) origin[i] = _mm512_cvtps_pd(numbers[target.pivot + i]);
  }

  Double8 x[D] = {}, xx[D] = {}, xy[D][D] = {}, y[D] = {}, yy = {}, weight = {}, least = {};
  for (int64_t k = 0; k < target.kept; ++k) {
    // For the items that follow, at the pace of this loop: a burst would stall it.
    prefetch(mobiles[7], k * D * 32), prefetch(mobiles[7], k * D * 32 + 64);
    if constexpr (kItemWeights) prefetch(item_weights[7], k * 32);
    const __m256* point = numbers + (Flags & kMasked && !kItemMask ? target.offsets[k] : k * D);
    const double* paired = &target.points[k * D];
    const __mmask8 kept = kept_at(k);
    Double8 w = _mm512_maskz_mov_pd(kept, _mm512_set1_pd(1));
    if constexpr (Flags & kWeighted) {
      w = kItemWeights ? _mm512_maskz_cvtps_pd(kept, weights[k]) : _mm512_set1_pd(target.weights[k]);
    }
    QJ_UNROLL for (int i = 0; i < D; ++i) {
      const Double8 v = _mm512_maskz_sub_pd(kept, _mm512_cvtps_pd(point[i]), origin[i]);
      const Double8 wv = Flags & kWeighted ? w * v : v;
      x[i] += wv, xx[i] += wv * v;
      QJ_UNROLL for (int j = 0; j < D; ++j) xy[j][i] += wv * paired[j];
    }
    if constexpr (Flags & kPerItem) {
      QJ_UNROLL for (int j = 0; j < D; ++j) y[j] += w * paired[j];
      yy += w * target.squares[k][3], weight += w;
    }
    if constexpr (kItemWeights) least = _mm512_min_pd(w, least);
  }
  QJ_UNROLL for (int i = 0; i < D; ++i) {
    origins[i].part[part] = origin[i], out.x[i].part[part] = x[i], out.xx[i].part[part] = xx[i];
    QJ_UNROLL for (int j = 0; j < D; ++j) out.xy[j][i].part[part] = xy[j][i];
    if (Flags & kPerItem) out.y[i].part[part] = y[i], out.yy[i].part[part] = i ? Double8{} : yy;
  }
  if (Flags & kPerItem) out.weight.part[part] = least < 0 ? kNaN - Double8{} : weight;
}

#else

template <int Flags, class... Arguments>
void sum_eight_items(Arguments&&...);

#endif

}  // namespace quatjax
