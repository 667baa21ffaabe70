// One step's sums for the median of an item's frames. _modes/median_sums.py is the definition.
#include "kernels/frame_sums.h"

namespace quatjax {
namespace {

constexpr int kEstimate = kMedianSums.operand("estimate");
constexpr int kAngle = kMedianSums.result("angle"), kApex = kMedianSums.result("apex"),
              kApexWeight = kMedianSums.result("apex_weight"), kPull = kMedianSums.result("pull"),
              kHessian = kMedianSums.result("hessian"), kStiffness = kMedianSums.result("stiffness");

// The rotations from the estimate to four frames.
struct Arcs {
  Double4 weight, angle, axis[3];
  Double4 across;  // the curvature of the angle across the axis, times the angle
};

// The places in `Sums`, of which the last six are a lower triangle.
enum Term { kAngles, kAtApex, kStiff, kPulls, kHessians = kPulls + 3, kTerms = kHessians + 6 };

QJ_INLINE Arcs arcs_of(const Quaternions& d, Double4 weight) {
  const Double4 sine = vector_sqrt(d[1] * d[1] + d[2] * d[2] + d[3] * d[3]);
  const Double4 cosine = magnitude(d[0]), inverse = keep(1 / sine, sine > 0);
  const Double4 angle = 2 * first_quadrant_angle(sine, cosine) + nan_unless_finite(sine + cosine);
  const Double4 signed_inverse = select(d[0] < 0, -inverse, inverse);
  return {weight, angle, {d[1] * signed_inverse, d[2] * signed_inverse, d[3] * signed_inverse},
          0.5 * angle * cosine * inverse};
}

QJ_INLINE void add(const Arcs& arcs, const double (&apex)[3], double same, Sums<kTerms>& sums) {
  Double4 away = {};
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    const Double4 step = arcs.angle * arcs.axis[i] - apex[i];
    away += step * step;
  }
  const Bits4 at_apex = (away <= same * same) | (arcs.angle <= same);
  const Double4 weight = keep(arcs.weight, ~at_apex);
  const Double4 stiffness = keep(arcs.weight / arcs.angle, ~at_apex), bend = stiffness * arcs.across;
  sums.weight += arcs.weight, sums.value[kAngles] += arcs.weight * arcs.angle;
  sums.value[kAtApex] += arcs.weight - weight, sums.value[kStiff] += stiffness;
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    sums.value[kPulls + i] += weight * arcs.axis[i];
    QJ_UNROLL for (int j = 0; j <= i; ++j) {
      sums.value[kHessians + i * (i + 1) / 2 + j] += bend * (double(i == j) - arcs.axis[i] * arcs.axis[j]);
    }
  }
}

template <class T>
void sum_item(const Call& call, int64_t item, std::vector<Arcs>& arcs) {
  const Frames<T> frames = frames_of<T, kMedianSums>(call, item);
  const int64_t length = call.length('N');
  Quaternions estimate;
  for (int i = 0; i < 4; ++i) estimate[i] = splat(call.operands[kEstimate].item<T>(item)[i]);
  Double4 least = splat(double(INFINITY)), nearest = {};
  for (int64_t k = 0; k < length; k += 4) {
    Quaternions d;
    const Double4 weight = frames.load(k, length - k, d);
    divide(d, estimate);
    const Arcs& own = arcs[k / 4] = arcs_of(d, weight);
    const Bits4 nearer = (own.angle < least) & (weight > 0);
    least = select(nearer, own.angle, least), nearest = select(nearer, splat(double(k / 4)), nearest);
  }
  int lane = 0;
  for (int other = 1; other < 4; ++other) lane = least[other] < least[lane] ? other : lane;
  const Arcs& closest = arcs[size_t(nearest[lane])];
  double apex[3];
  for (int i = 0; i < 3; ++i) apex[i] = closest.angle[lane] * closest.axis[i][lane];

  const double same = 16 * std::numeric_limits<T>::epsilon();
  const Sums<kTerms> sums = sum_pairwise(0, arcs.size(), kLeafSize<T>, [&](int64_t begin, int64_t end) {
    Sums<kTerms> part = {};
    for (int64_t k = begin; k < end; ++k) add(arcs[k], apex, same, part);
    return part;
  });
  const double weight = sum_first(sums.weight), inverse = weight == 0 ? 0 : 1 / weight;
  double means[kTerms];
  for (int i = 0; i < kTerms; ++i) means[i] = sum_first(sums.value[i]) * inverse;
  store_symmetric<T, 1>(call.results[kAngle], item, means + kAngles);
  store_symmetric<T, 1>(call.results[kApexWeight], item, means + kAtApex);
  store_symmetric<T, 1>(call.results[kStiffness], item, means + kStiff);
  store_symmetric<T, 3>(call.results[kHessian], item, means + kHessians);
  store_vector<T>(call.results[kPull], item, means + kPulls);
  store_vector<T>(call.results[kApex], item, apex);
}

template <class T>
void run(const Call& call) {
  for_each_run_of_items(call, [&](int64_t begin, int64_t end, const Threads*) {
    // The nearest frame has to be known before the sums, so each item's arcs are kept.
    std::vector<Arcs> arcs((call.length('N') + 3) / 4);
    for (int64_t item = begin; item < end; ++item) sum_item<T>(call, item, arcs);
  });
}

}  // namespace

void median_sums(const Call& call) { (call.float64 ? run<double> : run<float>)(call); }

}  // namespace quatjax
