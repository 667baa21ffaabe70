// Kernels that take one small matrix per item straight to the solver.
#include "kernels/call.h"
#include "kernels/items.h"
#include "kernels/solver.h"

namespace quatjax {
namespace {

constexpr int kQuaternion = kNearestRotation.result("quaternion"), kRotation = kNearestRotation.result("rotation"),
              kScore = kNearestRotation.result("score"), kGap = kNearestRotation.result("gap");
constexpr int kValues = kEigensystem.result("values"), kVector = kEigensystem.result("vector");
constexpr int kMatrix = kNearestRotation.operand("matrix");
static_assert(kMatrix == kEigensystem.operand("matrix"));

// Calls body(transposed matrices, first item, count) for each block of items.
template <class T, int D, class Body>
void for_each_block(const Call& call, const Body& body) {
  using F = Lanes<T>;
  call.threads.for_each_apart(call.items, 2048, [&](int64_t begin, int64_t end) {
    const Operand& operand = call.operands[kMatrix];
    F transposed[D][D];
    T copies[F::kCount][D * D] = {};
    for (int64_t first = begin; first < end; first += F::kCount) {
      const int count = std::min<int64_t>(F::kCount, end - first);
      const T* matrices = operand.item<T>(first);
      QJ_UNROLL for (size_t byte = 0; byte < sizeof copies; byte += 64) prefetch(matrices, byte);
      if (count < F::kCount || !operand.evenly_apart(sizeof *copies)) {
        for (int i = 0; i < count; ++i) std::copy_n(operand.item<T>(first + i), D * D, copies[i]);
        matrices = *copies;
      }
      load_transposed(matrices, transposed);
      body(transposed, first, count);
    }
  });
}

template <class T, int D>
struct NearestRotation {
  static void run(const Call& call) {
    for_each_block<T, D>(call, [&](const auto& covariance, int64_t first, int count) {
      Solution<Lanes<T>, D> best;
      solve(covariance, best, call.results[kGap]);
      store_items<T, best.kQuaternionSize>(call.results[kQuaternion], first, count, best.quaternion);
      store_items<T, D * D>(call.results[kRotation], first, count, &best.rotation[0][0]);
      store_items<T, 1>(call.results[kScore], first, count, &best.score);
      store_items<T, 1>(call.results[kGap], first, count, &best.gap);
    });
  }
};

template <class T>
void run_eigensystem(const Call& call) {
  for_each_block<T, 4>(call, [&](const auto& matrix, int64_t first, int count) {
    Eigensystem<Lanes<T>> eigen;
    symmetric_eigensystem(matrix, eigen);
    store_items<T, 4>(call.results[kValues], first, count, eigen.values);
    store_items<T, 4>(call.results[kVector], first, count, eigen.vector);
  });
}

}  // namespace

void nearest_rotation(const Call& call) { dispatch<NearestRotation>(call, call.length('D')); }

void eigensystem(const Call& call) { (call.float64 ? run_eigensystem<double> : run_eigensystem<float>)(call); }

}  // namespace quatjax
