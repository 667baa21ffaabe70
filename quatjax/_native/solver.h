// The closed-form solver with one item in each lane. _kernels/solver.py explains it.
#pragma once

#include <algorithm>
#include <type_traits>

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

// Writes the first `count` lanes of `Size` numbers as items `first`, `first + 1`, ...
template <class T, int Size, class F>
void store_items(void* result, int64_t first, int count, const F* lanes) {
  if (!result) return;
  T* out = static_cast<T*>(result) + first * Size;
  int lane = 0;
  if constexpr (std::is_floating_point_v<T> && (Size == 1 || Size >= 4)) {
    for (; lane + 4 <= count; lane += 4) {
      auto four = [&](int i) QJ_LAMBDA {
        Vector<typename F::Scalar, 4> values;
        std::memcpy(&values, lanes[i].at(lane), sizeof values);
        return __builtin_convertvector(values, Vector<T, 4>);
      };
      Vector<T, 4> rows[4] = {four(0)};
      if constexpr (Size == 1) std::memcpy(out + lane, rows, sizeof *rows);
      QJ_UNROLL for (int next = 0; Size > 1 && next < Size; next += 4) {
        const int i = std::min(next, Size - 4);
        QJ_UNROLL for (int k = 0; k < 4; ++k) rows[k] = four(i + k);
        transpose(rows);
        QJ_UNROLL for (int k = 0; k < 4; ++k) {
          std::memcpy(out + (lane + k) * Size + i, rows + k, sizeof *rows);
        }
      }
    }
  }
  for (; lane < count; ++lane) {
    QJ_UNROLL for (int i = 0; i < Size; ++i) out[lane * Size + i] = T(lanes[i][lane]);
  }
}

}  // namespace quatjax
