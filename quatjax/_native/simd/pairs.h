// Four doubles as two 128-bit registers. Left to itself, GCC splits a wider vector through the stack.
#pragma once

#include "simd/types.h"

namespace quatjax {

using Double2 = Vector<double, 2>;
using Bits2 = decltype(Double2{} < Double2{});

struct Bits4 {
  Bits2 low, high;

  QJ_INLINE int64_t operator[](int i) const { return i < 2 ? low[i & 1] : high[i & 1]; }
  friend QJ_INLINE Bits4 operator&(Bits4 a, Bits4 b) { return {a.low & b.low, a.high & b.high}; }
  friend QJ_INLINE Bits4 operator|(Bits4 a, Bits4 b) { return {a.low | b.low, a.high | b.high}; }
  friend QJ_INLINE Bits4 operator~(Bits4 a) { return {~a.low, ~a.high}; }
};

#define QJ_BY_HALVES(Result, sign)                                                                               \
  friend QJ_INLINE Result operator sign(Double4 a, Double4 b) { return {a.low sign b.low, a.high sign b.high}; } \
  friend QJ_INLINE Result operator sign(Double4 a, double b) { return {a.low sign b, a.high sign b}; }           \
  friend QJ_INLINE Result operator sign(double a, Double4 b) { return {a sign b.low, a sign b.high}; }
#define QJ_IN_PLACE(sign)                        \
  template <class Other>                         \
  QJ_INLINE Double4& operator sign##=(Other b) { \
    return *this = *this sign b;                 \
  }

struct Double4 {
  Double2 low, high;

  Double4() = default;
  QJ_INLINE Double4(Double2 low, Double2 high) : low(low), high(high) {}
  QJ_INLINE Double4(double a, double b, double c, double d = 0) : low{a, b}, high{c, d} {}

  QJ_INLINE double operator[](int i) const { return i < 2 ? low[i & 1] : high[i & 1]; }
  QJ_INLINE double& operator[](int i) { return reinterpret_cast<double*>(this)[i]; }
  QJ_INLINE Double4 operator-() const { return {-low, -high}; }
  QJ_BY_HALVES(Double4, +)
  QJ_BY_HALVES(Double4, -)
  QJ_BY_HALVES(Double4, *)
  QJ_BY_HALVES(Double4, /)
  QJ_BY_HALVES(Bits4, <)
  QJ_BY_HALVES(Bits4, <=)
  QJ_BY_HALVES(Bits4, >)
  QJ_BY_HALVES(Bits4, !=)
  QJ_IN_PLACE(+)
  QJ_IN_PLACE(-)
  QJ_IN_PLACE(*)
  QJ_IN_PLACE(/)
};

QJ_INLINE Double4 splat(double x) { return {x, x, x, x}; }
QJ_INLINE Bits4 bits_of(Double4 v) { return {(Bits2)v.low, (Bits2)v.high}; }

QJ_INLINE Double4 keep(Double4 v, Bits4 bits) {
  return {(Double2)((Bits2)v.low & bits.low), (Double2)((Bits2)v.high & bits.high)};
}

QJ_INLINE Double4 select(Bits4 bits, Double4 a, Double4 b) {
  const Bits4 mixed = (bits & bits_of(a)) | (~bits & bits_of(b));
  return {(Double2)mixed.low, (Double2)mixed.high};
}

// The lanes of `a` count from 0, and those of `b` from 4.
template <int I, int J, int K, int L>
QJ_INLINE Double4 shuffled(Double4 a, Double4 b) {
  const Double2 halves[4] = {a.low, a.high, b.low, b.high};
  return {QJ_SHUFFLE(halves[I / 2], halves[J / 2], I % 2, 2 + J % 2),
          QJ_SHUFFLE(halves[K / 2], halves[L / 2], K % 2, 2 + L % 2)};
}

}  // namespace quatjax
