// The closed-form solver with one item in each lane. _kernels/solver.py explains it.
#pragma once

#include "simd.h"

namespace quatjax {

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

// These are defined in solver.cc, for Lanes<float> and Lanes<double>.

// The top eigenvalue of the profile matrix of a 3D cross-covariance, to about 1e-12.
template <class F>
F top_eigenvalue(const F (&covariance)[3][3]);

template <class F>
void symmetric_eigensystem(const F (&matrix)[4][4], Eigensystem<F>& out);

// The rotation R that maximises tr(R * covariance).
template <class F, int D>
void solve(const F (&covariance)[D][D], Solution<F, D>& out, bool with_gap);

}  // namespace quatjax
