// Weighted means over the relative rotations t = target * conj(mobile) of an item's frames, four
// at a time.
#pragma once

#include "kernels/call.h"
#include "simd/simd.h"

namespace quatjax {

enum Pass { kScatterPass, kAnglePass, kNewtonPass };

using Quaternions = Double4[4];  // w, x, y and z of four frames

template <int Count>
struct Sums {
  Double4 value[Count], weight;
  QJ_INLINE void operator+=(const Sums& other) {
    QJ_UNROLL for (int i = 0; i < Count; ++i) value[i] += other.value[i];
    weight += other.weight;
  }
};

// a becomes a * conj(b).
QJ_INLINE void divide(Quaternions& a, const Quaternions& b) {
  const Double4 w = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
  const Double4 x = a[1] * b[0] - a[0] * b[1] + a[3] * b[2] - a[2] * b[3];
  const Double4 y = a[2] * b[0] - a[0] * b[2] + a[1] * b[3] - a[3] * b[1];
  const Double4 z = a[3] * b[0] - a[0] * b[3] + a[2] * b[1] - a[1] * b[2];
  a[0] = w, a[1] = x, a[2] = y, a[3] = z;
}

// atan2(s, c) for s, c >= 0, and NaN where both are 0.
QJ_INLINE Double4 first_quadrant_angle(Double4 s, Double4 c) {
  constexpr double kTanEighth = 0.41421356237309503, kQuarter = 0.7853981633974483;
  const Bits4 low = s < kTanEighth * c, high = c < kTanEighth * s;
  const Double4 z = select(low, s, select(high, -c, s - c)) / select(low, c, select(high, s, s + c));
  // A Chebyshev fit of (atan(z) / z - 1) / z^2 for |z| <= tan(pi / 8), highest power first.
  constexpr double kFit[] = {-0.019174543572021332, 0.03922974453661223,  -0.05085383488842831,
                             0.058581362519061465,  -0.06664509989818045, 0.07692183087342026,
                             -0.0909090457366906,   0.11111111015146714,  -0.1428571428466518,
                             0.19999999999995513,   -0.3333333333333333};
  const Double4 zz = z * z, z4 = zz * zz;
  Double4 even = splat(kFit[0]), odd = splat(kFit[1]);
  QJ_UNROLL for (int i = 2; i < 11; i += 2) even = even * z4 + kFit[i];
  QJ_UNROLL for (int i = 3; i < 11; i += 2) odd = odd * z4 + kFit[i];
  const Double4 offset = keep(select(high, splat(2 * kQuarter), splat(kQuarter)), ~low);
  return offset + (z + z * zz * (even + odd * zz));
}

QJ_INLINE void add_scatter(const Quaternions& t, Double4 weight, Sums<10>& sums) {
  const Double4 factor = weight / (t[0] * t[0] + t[1] * t[1] + t[2] * t[2] + t[3] * t[3]);
  QJ_UNROLL for (int i = 0; i < 4; ++i) {
    const Double4 scaled = factor * t[i];
    QJ_UNROLL for (int j = 0; j <= i; ++j) sums.value[i * (i + 1) / 2 + j] += scaled * t[j];
  }
}

// Angles do not depend on the length of the residual d, so it is never normalised.
template <int Count>
QJ_INLINE void add_arcs(const Quaternions& d, Double4 weight, Sums<Count>& sums) {
  const Double4 sine = vector_sqrt(d[1] * d[1] + d[2] * d[2] + d[3] * d[3]);
  const Double4 cosine = magnitude(d[0]);
  const Double4 angle = 2 * first_quadrant_angle(sine, cosine) + nan_unless_finite(sine + cosine);
  sums.value[0] += weight * angle * angle;
  if constexpr (Count > 1) {
    const Double4 inverse = keep(1 / sine, sine > 0);
    const Double4 across = select(sine > 0, 0.5 * angle * cosine * inverse, splat(1.0));
    const Double4 pull = weight * select(d[0] < 0, -angle, angle), bend = weight * (1 - across);
    const Double4 axis[3] = {d[1] * inverse, d[2] * inverse, d[3] * inverse};
    QJ_UNROLL for (int i = 0; i < 3; ++i) {
      sums.value[1 + i] += pull * axis[i];
      QJ_UNROLL for (int j = 0; j <= i; ++j) {
        sums.value[4 + i * (i + 1) / 2 + j] +=
            bend * axis[i] * axis[j] + (i == j ? weight * across : Double4{});
      }
    }
  }
}

template <class T>
struct Frames {
  const T *mobile, *target, *weights;
  const uint8_t* mask;

  // Loads up to four relative rotations and returns their weights.
  // Other lanes get the identity and weight 0.
  QJ_INLINE Double4 load(int64_t k, int64_t count, Quaternions& t) const {
    const bool whole = count >= 4 && !mask;
    auto present = [&](int i) QJ_LAMBDA { return i < count && (!mask || mask[k + i]); };
    auto read = [&](const T* frames, Quaternions& q) QJ_LAMBDA {
      QJ_UNROLL for (int i = 0; i < 4; ++i) {
        q[i] = whole || present(i) ? load4(frames + 4 * (k + i)) : Double4{1, 0, 0, 0};
      }
      prefetch(frames + 4 * k);
      if (sizeof(T) == 8) prefetch(frames + 4 * k, 64);
      transpose(q);
    };
    read(target, t);
    if (mobile) {
      Quaternions p;
      read(mobile, p);
      divide(t, p);
    }
    if (whole && !weights) return splat(1.0);
    auto weight = [&](int i) QJ_LAMBDA { return !present(i) ? 0.0 : weights ? weights[k + i] : 1; };
    const Double4 w =
        whole ? load4(weights + k) : Double4{weight(0), weight(1), weight(2), weight(3)};
    return select(w < 0, splat(kNaN), w);
  }
};

template <class T, const Signature& kKernel>
QJ_INLINE Frames<T> frames_of(const Call& call, int64_t item) {
  constexpr int kMobile = kKernel.operand("mobile"), kTarget = kKernel.operand("target"),
                kWeights = kKernel.operand("weights"), kMask = kKernel.operand("mask");
  return {call.operands[kMobile].item<T>(item), call.operands[kTarget].item<T>(item),
          call.operands[kWeights].item<T>(item), call.operands[kMask].item<uint8_t>(item)};
}

// After kScatterPass, `value` is the lower triangle of the mean of t t^T. After the other passes
// it is the mean square angle from the estimate, and for Newton the gradient and the Hessian's
// lower triangle too.
struct Means {
  double value[10], weight;
};

template <Pass kPass, class T>
QJ_INLINE Means frame_means(const Frames<T>& frames, int64_t length, const Quaternions& estimate,
                            const Threads* threads) {
  constexpr int kCount = kPass == kAnglePass ? 1 : 10;
  auto leaf = [&](int64_t begin, int64_t end) QJ_LAMBDA {
    Sums<kCount> sums = {};
    for (int64_t k = begin; k < end; k += 4) {
      Quaternions t;
      const Double4 weight = frames.load(k, end - k, t);
      sums.weight += weight;
      if constexpr (kPass == kScatterPass) {
        add_scatter(t, weight, sums);
      } else {
        divide(t, estimate);
        add_arcs(t, weight, sums);
      }
    }
    return sums;
  };
  const Sums<kCount> sums = length <= 256 ? leaf(0, length) : sum_long<T>(length, threads, leaf);
  Means means = {{}, sum_first(sums.weight)};
  const double inverse = means.weight == 0 ? 0 : 1 / means.weight;
  QJ_UNROLL for (int i = 0; i < kCount; ++i) means.value[i] = sum_first(sums.value[i]) * inverse;
  return means;
}

template <class T, int Size>
void store_symmetric(void* result, int64_t item, const double* triangle) {
  if (!result) return;
  T* out = static_cast<T*>(result) + item * Size * Size;
  QJ_UNROLL for (int i = 0; i < Size; ++i) {
    QJ_UNROLL for (int j = 0; j <= i; ++j) {
      out[i * Size + j] = out[j * Size + i] = triangle[i * (i + 1) / 2 + j];
    }
  }
}

template <class T>
void store_vector(void* result, int64_t item, const double* vector) {
  if (result) std::copy_n(vector, 3, static_cast<T*>(result) + 3 * item);
}

// Calls body(begin, end, threads) on runs of items. `threads` is null unless the batch is too
// short to share out, and then shares out the frames of each item.
template <class Body>
void for_each_run_of_items(const Call& call, const Body& body) {
  const bool split = splits_items(call.threads, call.items, call.length('N'));
  const int64_t grain = split ? call.items : 1 + kGrain / 4 / (call.length('N') + 4);
  call.threads.for_each_apart(call.items, grain, [&](int64_t begin, int64_t end) {
    body(begin, end, split ? &call.threads : nullptr);
  });
}

}  // namespace quatjax
