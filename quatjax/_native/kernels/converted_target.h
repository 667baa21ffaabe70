// What the loops against a shared target have in common.
#pragma once

#include <vector>

#include "simd/simd.h"

namespace quatjax {

// kPerItem: the weights or the mask differ between items. kShifted: the origin is not 0.
enum SumFlag { kWeighted = 1, kMasked = 2, kPerItem = 4, kShifted = 8 };

// The target, centred and in double. The vectors hold only the points that a shared mask keeps.
struct ConvertedTarget {
  int64_t length, kept = 0;
  int64_t pivot = 0;  // the offset of the point nearest the centroid
  std::vector<double> points, weights;
  std::vector<int64_t> offsets;
  std::vector<Double4> squares;  // 1, 1, 1 and the square radius
};

}  // namespace quatjax
