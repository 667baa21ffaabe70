// Vector types on the compiler's generic vector extension, so one source serves every CPU.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

// Forced inlining would make a build for a debugger or a sanitizer take minutes.
#if defined(__OPTIMIZE__)
#define QJ_LAMBDA __attribute__((always_inline))
#else
#define QJ_LAMBDA
#endif
#define QJ_INLINE inline QJ_LAMBDA
#define QJ_UNROLL _Pragma("GCC unroll 16")

#if defined(__clang__)
#define QJ_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define QJ_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

namespace quatjax {

template <class T, int Count>
struct VectorOf {
  typedef T type __attribute__((vector_size(Count * sizeof(T))));
};
template <class T, int Count>
using Vector = typename VectorOf<T, Count>::type;

using Float4 = Vector<float, 4>;

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class V, class T>
QJ_INLINE V load_vector(const T* p) {
  V v;
  std::memcpy(&v, p, sizeof v);
  return v;
}

}  // namespace quatjax
