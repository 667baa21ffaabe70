// Kernels that take one small matrix per item straight to the solver.
#include "call.h"
#include "solver.h"

namespace quatjax {
namespace {

// Calls body(transposed matrices, first item, count) for each block of items.
template <class T, int D, class Body>
void for_each_block(const Call& call, const Body& body) {
  using F = Lanes<T>;
  const int64_t piece = call.threads.page_grain(call.items, 2048);
  call.threads.for_each(call.items, piece, [&](int64_t begin, int64_t end) {
    F transposed[D][D] = {};
    for (int64_t first = begin; first < end; first += F::kCount) {
      const int count = std::min<int64_t>(F::kCount, end - first);
      for (int lane = 0; lane < count; lane += 4) {
        const T* matrices[4];
        QJ_UNROLL for (int k = 0; k < 4; ++k) {
          matrices[k] = call.operands[0].item<T>(first + std::min(lane + k, count - 1));
          prefetch(matrices[k]);
        }
        QJ_UNROLL for (int next = 0; next < D * D; next += 4) {
          const int i = std::min(next, D * D - 4);
          Vector<T, 4> rows[4];
          QJ_UNROLL for (int k = 0; k < 4; ++k) {
            std::memcpy(rows + k, matrices[k] + i, sizeof *rows);
          }
          transpose(rows);
          QJ_UNROLL for (int k = 0; k < 4; ++k) {
            std::memcpy(&transposed[(i + k) % D][(i + k) / D][lane], rows + k, sizeof *rows);
          }
        }
      }
      body(transposed, first, count);
    }
  });
}

template <class T, int D>
struct NearestRotation {
  static void run(const Call& call) {
    for_each_block<T, D>(call, [&](const auto& covariance, int64_t first, int count) {
      Solution<Lanes<T>, D> best;
      solve(covariance, best, call.results[3]);
      store_items<T, best.kQuaternionSize>(call.results[0], first, count, best.quaternion);
      store_items<T, D * D>(call.results[1], first, count, &best.rotation[0][0]);
      store_items<T, 1>(call.results[2], first, count, &best.score);
      store_items<T, 1>(call.results[3], first, count, &best.gap);
    });
  }
};

template <class T>
void run_eigensystem(const Call& call) {
  for_each_block<T, 4>(call, [&](const auto& matrix, int64_t first, int count) {
    Eigensystem<Lanes<T>> eigen;
    symmetric_eigensystem(matrix, eigen);
    store_items<T, 4>(call.results[0], first, count, eigen.values);
    store_items<T, 4>(call.results[1], first, count, eigen.vector);
  });
}

}  // namespace

void nearest_rotation(const Call& call) { dispatch<NearestRotation>(call, call.options[0]); }

void eigensystem(const Call& call) {
  (call.float64 ? run_eigensystem<double> : run_eigensystem<float>)(call);
}

}  // namespace quatjax
