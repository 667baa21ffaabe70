// What generated stages are written in. A stage is arithmetic without a branch, on whole vectors.
#pragma once

#include "simd/simd.h"

namespace quatjax {

// A pass takes so many vectors of points at a time, so that its rows stay in the first cache.
constexpr int kTile = 16;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
using Wide = Vector<T, kLanes<T>>;

// `rows` are its inputs and then its outputs, of `count` vectors each; a stage may round that up to
// an even number. A stage that reduces the points has `totals` in place of outputs.
template <class T>
using StageFunction = void (*)(const Wide<T>* parameters, Wide<T>* const* rows, int64_t count, Wide<T>* totals);

extern const StageFunction<float> kStages_float[];
extern const StageFunction<double> kStages_double[];

template <class T>
QJ_INLINE StageFunction<T> stage(int number) {
  if constexpr (sizeof(T) == 4)
    return kStages_float[number];
  else
    return kStages_double[number];
}

// Macros, since inlining tens of thousands of calls would take the compiler much longer.
#define QJ_STAGES_IN(Type) \
  using T = Type;          \
  using V = Wide<T>;       \
  using Bits = decltype(V{} < V{});
#define QJ_STAGE(name) static void name(const V* parameters, V* const* rows, int64_t count, V* totals)
#define QJ_ALL(number) (T(number) - V{})
// A power of two, from the exponent's bits.
#define QJ_ROUGH_RECIPROCAL(v) (V)(~(Bits)(v) & (Bits)QJ_ALL(INFINITY))
#define QJ_ABS(v) (V)((Bits)(v) & ~(Bits)(-V{}))

}  // namespace quatjax
