// How a best rotation answers a torque: the implicit rule of docs/derivatives.md, for one item.
#pragma once

#include <algorithm>

#include "simd/simd.h"

namespace quatjax {

// Solves a symmetric system whose eigenvalues all lie safely above `noise`, or returns false.
template <int Size>
QJ_INLINE bool solve_regular(const double (&matrix)[Size][Size], double noise, double (&x)[Size]) {
  double inverse[Size][Size], least_pivot = INFINITY, trace = 0;
  std::memcpy(inverse, matrix, sizeof inverse);
  QJ_UNROLL for (int k = 0; k < Size; ++k) {
    least_pivot = std::min(least_pivot, inverse[k][k]);
    const double ratio = 1 / inverse[k][k];
    inverse[k][k] = 1;
    QJ_UNROLL for (int j = 0; j < Size; ++j) inverse[k][j] *= ratio;
    QJ_UNROLL for (int i = 0; i < Size; ++i) {
      if (i == k) continue;
      const double factor = inverse[i][k];
      inverse[i][k] = 0;
      QJ_UNROLL for (int j = 0; j < Size; ++j) inverse[i][j] -= factor * inverse[k][j];
    }
  }
  QJ_UNROLL for (int k = 0; k < Size; ++k) trace += inverse[k][k];
  // The least eigenvalue is at least 1 / trace.
  if (!(least_pivot > 0 && trace * noise < 1)) return false;
  double right[Size];
  std::memcpy(right, x, sizeof right);
  QJ_UNROLL for (int i = 0; i < Size; ++i) {
    x[i] = 0;
    QJ_UNROLL for (int j = 0; j < Size; ++j) x[i] += inverse[i][j] * right[j];
  }
  return true;
}

// The same for any symmetric system, leaving out the directions with no more than `noise`. Jacobi
// rotations find those directions; this is rare, and need not be fast.
template <int Size>
__attribute__((noinline)) void solve_singular(double (&matrix)[Size][Size], double noise, double (&x)[Size]) {
  double axes[Size][Size] = {};
  for (int i = 0; i < Size; ++i) axes[i][i] = 1;
  for (int sweep = 0; sweep < 12; ++sweep) {
    for (int p = 0; p < Size; ++p) {
      for (int q = p + 1; q < Size; ++q) {
        if (!(std::abs(matrix[p][q]) > 1e-6 * noise)) continue;
        const double cotangent = (matrix[q][q] - matrix[p][p]) / (2 * matrix[p][q]);
        const double t = std::copysign(1, cotangent) / (std::abs(cotangent) + std::hypot(cotangent, 1));
        const double c = 1 / std::hypot(t, 1), s = t * c;
        auto turn = [&](double& a, double& b) {
          const double first = a;
          a = c * first - s * b, b = s * first + c * b;
        };
        for (int k = 0; k < Size; ++k) turn(matrix[k][p], matrix[k][q]), turn(axes[p][k], axes[q][k]);
        for (int k = 0; k < Size; ++k) turn(matrix[p][k], matrix[q][k]);
      }
    }
  }
  double solution[Size] = {};
  for (int k = 0; k < Size; ++k) {
    double along = 0;
    for (int i = 0; i < Size; ++i) along += axes[k][i] * x[i];
    for (int i = 0; i < Size && matrix[k][k] > noise; ++i) {
      solution[i] += along / matrix[k][k] * axes[k][i];
    }
  }
  std::memcpy(x, solution, sizeof solution);
}

// The torque about an axis from the cotangent of a unit quaternion: that part of bar * conj(q) / 2.
template <class T>
QJ_INLINE double quaternion_torque(const T* q, const T* bar, int axis) {
  const int i = 1 + axis, j = 1 + (axis + 1) % 3, k = 1 + (axis + 2) % 3;
  return (double(bar[i]) * q[0] - double(bar[0]) * q[i] + double(bar[k]) * q[j] - double(bar[j]) * q[k]) / 2;
}

// Adds what a quaternion's cotangent amounts to for its rotation, or returns false if it has none.
template <class T, int D>
QJ_INLINE bool add_quaternion_torque(const T* q, const T* bar, double (&torque)[D][D]) {
  if (!q || !bar) return false;
  if constexpr (D == 2) torque[1][0] += (double(bar[1]) * q[0] - double(bar[0]) * q[1]) / 2;
  for (int i = 0; D > 2 && i < 3; ++i) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    const double left = quaternion_torque(q, bar, i);
    if constexpr (D == 3) torque[k][j] += left;
    if constexpr (D == 4) {
      const double right = quaternion_torque(q + 4, bar + 4, i);
      torque[1 + k][1 + j] += left + right, torque[1 + i][0] += left - right;
    }
  }
  return true;
}

// Finds the antisymmetric `turn` with turn * S + S * turn = the antisymmetric part of `torque`.
// The eigenvalues of that system are sums of two eigenvalues of the symmetric S.
template <int D>
QJ_INLINE void balancing_turn(const double (&s)[D][D], const double (&torque)[D][D], double noise,
                              double (&turn)[D][D]) {
  constexpr int kPlanes = D * (D - 1) / 2;
  constexpr int kFirst[] = {0, 0, 1, 0, 1, 2}, kSecond[] = {1, 2, 2, 3, 3, 3};
  double system[kPlanes][kPlanes], x[kPlanes];
  QJ_UNROLL for (int p = 0; p < kPlanes; ++p) {
    const int i = kFirst[p], j = kSecond[p];
    x[p] = (torque[i][j] - torque[j][i]) / 2;
    QJ_UNROLL for (int q = 0; q < kPlanes; ++q) {
      const int k = kFirst[q], l = kSecond[q];
      auto entry = [&](bool counts, int a, int b) { return counts ? (s[a][b] + s[b][a]) / 2 : 0; };
      system[p][q] = (entry(i == k, l, j) + entry(j == l, i, k)) - (entry(i == l, k, j) + entry(j == k, i, l));
    }
  }
  if (!solve_regular(system, noise, x)) solve_singular(system, noise, x);
  QJ_UNROLL for (int i = 0; i < D; ++i) turn[i][i] = 0;
  QJ_UNROLL for (int p = 0; p < kPlanes; ++p) {
    turn[kFirst[p]][kSecond[p]] = x[p], turn[kSecond[p]][kFirst[p]] = -x[p];
  }
}

}  // namespace quatjax
