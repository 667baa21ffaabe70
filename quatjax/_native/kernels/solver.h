// The closed-form solver with one item in each lane. _math/solver.py explains it.
#pragma once

#include "simd/lanes.h"

namespace quatjax {

// Two eigenvalues closer than this share of their size are the same one.
template <class F>
constexpr double kTie = 8 * std::numeric_limits<typename F::Scalar>::epsilon();

template <class F>
struct Eigensystem {
  F values[4];  // descending
  F vector[4];  // of values[0], with a first component that is not negative
};

template <class F, int D>
struct Solution {
  static constexpr int kQuaternionSize = 1 << (D - 1);
  F quaternion[kQuaternionSize], rotation[D][D], score, gap;
};

template <class F>
QJ_INLINE void rotation_matrix(const F (&quaternion)[4], F (&out)[3][3]) {
  const F &w = quaternion[0], *v = quaternion + 1;
  QJ_UNROLL for (int i = 0; i < 3; ++i) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    out[i][i] = (w * w + v[i] * v[i]) - (v[j] * v[j] + v[k] * v[k]);
    out[j][k] = 2 * (v[j] * v[k] - w * v[i]);
    out[k][j] = 2 * (v[j] * v[k] + w * v[i]);
  }
}

// These are defined in solver.cc, for Lanes<float> and Lanes<double>.

// The top eigenvalue of the profile matrix of a 3D cross-covariance, to about 1e-12.
template <class F>
F top_eigenvalue(const F (&covariance)[3][3]);

template <class F>
void symmetric_eigensystem(const F (&matrix)[4][4], Eigensystem<F>& out);

// The rotation R that maximises tr(R * covariance). In 3D, top eigenvalues that differ by no more
// than the share `tie` count as equal, and R is then the shortest of the best turns.
template <class F, int D>
void solve(const F (&covariance)[D][D], Solution<F, D>& out, bool with_gap, const F& tie = kTie<F>);

}  // namespace quatjax
