// The backward pass of the nearest rotation. The matrix is the transpose of a cross-covariance E.
#include "kernels/balance.h"
#include "kernels/call.h"

namespace quatjax {
namespace {

constexpr const Signature& kOwn = kPullBackRotation;
constexpr int kMatrix = kOwn.operand("matrix"), kRotation = kOwn.operand("rotation"),
              kQuaternion = kOwn.operand("quaternion"), kRotationBar = kOwn.operand("rotation_bar"),
              kQuaternionBar = kOwn.operand("quaternion_bar"), kScoreBar = kOwn.operand("score_bar");
constexpr int kUnit = kOwn.option("unit"), kMatrixBar = kOwn.result("matrix_bar");

#define FOR(i) QJ_UNROLL for (int i = 0; i < D; ++i)

template <class T, int D>
struct PullBackRotation {
  static void run(const Call& call) {
    call.threads.for_each_apart(call.items, 1024, [&](int64_t begin, int64_t end) {
      for (int64_t item = begin; item < end; ++item) write(call, item);
    });
  }

  static QJ_INLINE void write(const Call& call, int64_t item) {
    auto operand = [&](int place) { return call.operands[place].item<T>(item); };
    const T *matrix = operand(kMatrix), *r = operand(kRotation), *r_bar = operand(kRotationBar);
    T* out = static_cast<T*>(call.results[kMatrixBar]) + item * D * D;
    if (!std::isfinite(r[0])) return void(std::fill_n(out, D * D, 0));

    double size = call.options[kUnit], s[D][D] = {}, torque[D][D] = {}, turn[D][D];
    FOR(i) FOR(j) size = std::max<double>(size, std::abs(matrix[i * D + j]));
    const double inverse_size = size < std::numeric_limits<T>::min() ? 1 : 1 / size;
    FOR(i) FOR(j) FOR(k) {
      s[i][j] += r[i * D + k] * (matrix[j * D + k] * inverse_size);
      if (r_bar) torque[i][j] += double(r_bar[i * D + k]) * r[j * D + k];
    }
    add_quaternion_torque(operand(kQuaternion), operand(kQuaternionBar), torque);
    balancing_turn(s, torque, 16 * std::numeric_limits<T>::epsilon(), turn);
    const double score_bar = call.operands[kScoreBar] ? *operand(kScoreBar) : 0;
    FOR(i) FOR(j) {
      double bar = 0;
      FOR(k) bar += turn[i][k] * r[k * D + j];
      out[i * D + j] = 2 * inverse_size * bar + score_bar * r[i * D + j];
    }
  }
};

}  // namespace

void pull_back_rotation(const Call& call) { dispatch<PullBackRotation>(call, call.length('D')); }

}  // namespace quatjax
