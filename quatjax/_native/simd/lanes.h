// The number type of the solver: one item in each lane.
#pragma once

#include "simd/simd.h"

namespace quatjax {

#define QJ_EACH_PART(Result, expression)                               \
  Result out;                                                          \
  QJ_UNROLL for (int k = 0; k < kParts; ++k) out.part[k] = expression; \
  return out

// One number for each item of a block. The solver is a long chain of dependent operations, so
// several registers go through it side by side to hide their latency.
template <class T>
struct Lanes {
  using Scalar = T;
  static constexpr int kWidth = kVectorBytes / sizeof(T);
  static constexpr int kParts = 2;
  static constexpr int kCount = kParts * kWidth;
  using Part = Vector<T, kWidth>;

  struct Mask {
    decltype(Part{} < Part{}) part[kParts];
    bool operator[](int lane) const { return part[lane / kWidth][lane % kWidth]; }
    QJ_INLINE bool any() const {
      auto merged = part[0];
      QJ_UNROLL for (auto p : part) merged |= p;
      return quatjax::any(merged);
    }
  };

  Part part[kParts];

  Lanes() = default;
  QJ_INLINE Lanes(double x) { QJ_UNROLL for (auto& p : part) p = T(x) - Part{}; }
  const T* at(int lane) const { return reinterpret_cast<const T*>(part) + lane; }
  T& operator[](int lane) { return reinterpret_cast<T*>(part)[lane]; }
  T operator[](int lane) const { return reinterpret_cast<const T*>(part)[lane]; }

  using In = const Lanes&;
  friend QJ_INLINE Lanes operator+(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] + b.part[k]); }
  friend QJ_INLINE Lanes operator-(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] - b.part[k]); }
  friend QJ_INLINE Lanes operator*(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] * b.part[k]); }
  friend QJ_INLINE Lanes operator/(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] / b.part[k]); }
  friend QJ_INLINE Lanes operator-(In a) { QJ_EACH_PART(Lanes, -a.part[k]); }
  friend QJ_INLINE Mask operator<(In a, In b) { QJ_EACH_PART(Mask, a.part[k] < b.part[k]); }
  friend QJ_INLINE Mask operator<=(In a, In b) { QJ_EACH_PART(Mask, a.part[k] <= b.part[k]); }
  friend QJ_INLINE Lanes sqrt(In a) { QJ_EACH_PART(Lanes, vector_sqrt(a.part[k])); }
  friend QJ_INLINE Lanes abs(In a) {
    using Bits = decltype(Part{} < Part{});
    QJ_EACH_PART(Lanes, (Part)((Bits)a.part[k] & ~(Bits)(-Part{})));
  }
  // Both pass on a NaN in `a`.
  friend QJ_INLINE Lanes max(In a, In b) { QJ_EACH_PART(Lanes, a.part[k] < b.part[k] ? b.part[k] : a.part[k]); }
  friend QJ_INLINE Lanes min(In a, In b) { QJ_EACH_PART(Lanes, b.part[k] < a.part[k] ? b.part[k] : a.part[k]); }
  static QJ_INLINE Lanes where(const Mask& m, In a, In b) { QJ_EACH_PART(Lanes, m.part[k] ? a.part[k] : b.part[k]); }
};

}  // namespace quatjax
