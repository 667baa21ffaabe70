// Weighted means over the turns t = target * conj(mobile) of an item's frames, four at a time.
#include "call.h"
#include "simd.h"

namespace quatjax {
namespace {

enum Result { kScatter, kWeight, kSquareAngle, kGradient, kHessian };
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
  const Double4 z = (low ? s : high ? -c : s - c) / (low ? c : high ? s : s + c);
  // A Chebyshev fit of (atan(z) / z - 1) / z^2 for |z| <= tan(pi / 8), highest power first.
  constexpr double kFit[] = {-0.019174543572021332, 0.03922974453661223,  -0.05085383488842831,
                             0.058581362519061465,  -0.06664509989818045, 0.07692183087342026,
                             -0.0909090457366906,   0.11111111015146714,  -0.1428571428466518,
                             0.19999999999995513,   -0.3333333333333333};
  const Double4 zz = z * z, z4 = zz * zz;
  Double4 even = splat(kFit[0]), odd = splat(kFit[1]);
  QJ_UNROLL for (int i = 2; i < 11; i += 2) even = even * z4 + kFit[i];
  QJ_UNROLL for (int i = 3; i < 11; i += 2) odd = odd * z4 + kFit[i];
  const Double4 offset = low ? Double4{} : high ? splat(2 * kQuarter) : splat(kQuarter);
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
  const Double4 cosine = d[0] < 0 ? -d[0] : d[0];
  const Double4 angle = 2 * first_quadrant_angle(sine, cosine) + 0 * (sine + cosine);
  sums.value[0] += weight * angle * angle;
  if constexpr (Count > 1) {
    const Double4 inverse = sine > 0 ? 1 / sine : Double4{};
    const Double4 across = sine > 0 ? 0.5 * angle * cosine * inverse : splat(1.0);
    const Double4 pull = weight * (d[0] < 0 ? -angle : angle), bend = weight * (1 - across);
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

  // Loads up to four turns and returns their weights. Other lanes get the identity and weight 0.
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
    return w < 0 ? splat(kNaN) : w;
  }
};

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

template <class T, Pass kPass>
void sum_item(const Call& call, int64_t item, const Threads* threads) {
  constexpr int kCount = kPass == kAnglePass ? 1 : 10;
  const auto& in = call.operands;
  const Frames<T> frames{in[0].item<T>(item), in[1].item<T>(item), in[2].item<T>(item),
                         in[3].item<uint8_t>(item)};
  Quaternions estimate = {};
  if (kPass != kScatterPass) {
    for (int i = 0; i < 4; ++i) estimate[i] = splat(in[4].item<T>(item)[i]);
  }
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
  const int64_t length = call.options[0];
  const Sums<kCount> sums = length <= 256 ? leaf(0, length) : sum_long<T>(length, threads, leaf);

  const double weight = sum_first(sums.weight), inverse = weight == 0 ? 0 : 1 / weight;
  double means[10] = {};
  QJ_UNROLL for (int i = 0; i < kCount; ++i) means[i] = sum_first(sums.value[i]) * inverse;
  store_symmetric<T, 4>(call.results[kScatter], item, means);
  store_symmetric<T, 1>(call.results[kWeight], item, &weight);
  store_symmetric<T, 1>(call.results[kSquareAngle], item, means);
  store_symmetric<T, 3>(call.results[kHessian], item, means + 4);
  if (T* gradient = static_cast<T*>(call.results[kGradient])) {
    for (int i = 0; i < 3; ++i) gradient[3 * item + i] = means[1 + i];
  }
}

template <class T>
void run(const Call& call) {
  const auto& wanted = call.results;
  const auto sum = !call.operands[4]                       ? sum_item<T, kScatterPass>
                   : wanted[kGradient] || wanted[kHessian] ? sum_item<T, kNewtonPass>
                                                           : sum_item<T, kAnglePass>;
  const bool split = splits_items(call.threads, call.items, call.options[0]);
  const int64_t grain = split ? call.items : 1 + kGrain / 4 / (call.options[0] + 4);
  call.threads.for_each_apart(call.items, grain, [&](int64_t begin, int64_t end) {
    for (int64_t item = begin; item < end; ++item) sum(call, item, split ? &call.threads : nullptr);
  });
}

}  // namespace

void frame_sums(const Call& call) { (call.float64 ? run<double> : run<float>)(call); }

}  // namespace quatjax
