// The matrix measure for 3D frames, whole: scatter matrix, top eigenvector and residual angles.
#include "kernels/frame_sums.h"
#include "kernels/items.h"
#include "kernels/solver.h"

namespace quatjax {
namespace {

constexpr int kQuaternion = kFitFrames.result("quaternion"), kRmsd = kFitFrames.result("rmsd"),
              kRotation = kFitFrames.result("rotation"), kScale = kFitFrames.result("scale"),
              kTranslation = kFitFrames.result("translation"), kScore = kFitFrames.result("score"),
              kGap = kFitFrames.result("gap"), kValid = kFitFrames.result("valid"),
              kMeanSquare = kFitFrames.result("mean_square"),
              kReflected = kFitFrames.result("reflected");

using F = Lanes<double>;

template <class T>
void fit_block(const Call& call, int64_t first, int count, const Threads* threads) {
  const int64_t length = call.length('N');
  F scatter[4][4] = {}, weight = 0, square_angle = 0;
  for (int lane = 0; lane < count; ++lane) {
    const Frames<T> frames = frames_of<T, kFitFrames>(call, first + lane);
    const Means means = frame_means<kScatterPass>(frames, length, {}, threads);
    weight[lane] = means.weight;
    QJ_UNROLL for (int i = 0; i < 4; ++i) {
      QJ_UNROLL for (int j = 0; j <= i; ++j) {
        scatter[i][j][lane] = scatter[j][i][lane] = means.value[i * (i + 1) / 2 + j];
      }
    }
  }
  Eigensystem<F> eigen;
  symmetric_eigensystem(scatter, eigen);
  const F poison = nan_unless_finite(eigen.values[0] + weight);

  const bool with_angles = call.results[kRmsd] || call.results[kMeanSquare];
  for (int lane = 0; with_angles && lane < count; ++lane) {
    Quaternions best;
    QJ_UNROLL for (int i = 0; i < 4; ++i) best[i] = splat(eigen.vector[i][lane]);
    const Frames<T> frames = frames_of<T, kFitFrames>(call, first + lane);
    square_angle[lane] = frame_means<kAnglePass>(frames, length, best, threads).value[0];
  }

  F rotation[3][3];
  rotation_matrix(eigen.vector, rotation);
  const F width = eigen.values[0] - eigen.values[3], noise = 16 * std::numeric_limits<T>::epsilon();
  const F gap = F::where(width <= noise, 0, (eigen.values[0] - eigen.values[1]) / width) + poison;
  const F rmsd = sqrt(square_angle) + poison, score = eigen.values[0] * weight, scale = 1 + poison;
  const F translation[3] = {poison, poison, poison}, valid = F::where(0 < weight + poison, 1, 0);
  store_items<T, 4>(call.results[kQuaternion], first, count, eigen.vector);
  store_items<T, 9>(call.results[kRotation], first, count, &rotation[0][0]);
  store_items<T, 3>(call.results[kTranslation], first, count, translation);
  store_items<T, 1>(call.results[kScale], first, count, &scale);
  store_items<T, 1>(call.results[kRmsd], first, count, &rmsd);
  const F mean_square = square_angle + poison, reflected = 0;
  store_items<T, 1>(call.results[kMeanSquare], first, count, &mean_square);
  store_items<bool, 1>(call.results[kReflected], first, count, &reflected);
  store_items<T, 1>(call.results[kScore], first, count, &score);
  store_items<T, 1>(call.results[kGap], first, count, &gap);
  store_items<bool, 1>(call.results[kValid], first, count, &valid);
}

}  // namespace

void fit_frames(const Call& call) {
  const auto fit = call.float64 ? fit_block<double> : fit_block<float>;
  for_each_run_of_items(call, [&](int64_t begin, int64_t end, const Threads* threads) {
    for (int64_t first = begin; first < end; first += F::kCount) {
      fit(call, first, std::min<int64_t>(F::kCount, end - first), threads);
    }
  });
}

}  // namespace quatjax
