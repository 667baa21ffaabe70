// Moves each item's points by that item's motion.
#include "kernels/call.h"
#include "kernels/move_points.h"

namespace quatjax {
namespace {

constexpr int kPoints = kTransformPoints.operand("points"), kRotation = kTransformPoints.operand("rotation"),
              kTranslation = kTransformPoints.operand("translation"), kScale = kTransformPoints.operand("scale"),
              kMoved = kTransformPoints.result("moved");

template <class T, int D>
struct TransformPoints {
  static void run(const Call& call) {
    const int64_t length = call.length('N');
    T* const moved = static_cast<T*>(call.results[kMoved]);
    if (call.starts) {
      return call.threads.for_each_apart(call.items, 1 + 2 * kGrain / length, [&](int64_t begin, int64_t end) {
        for (int64_t item = begin; item < end; ++item) {
          if (call.points_in(item)) move(call, item, 0, call.points_in(item), moved + call.first_point(item) * D);
        }
      });
    }
    call.threads.for_each_apart(call.items * length, 2 * kGrain, [&](int64_t begin, int64_t end) {
      for (int64_t item = begin / length; item * length < end; ++item) {
        const int64_t start = item * length;
        move(call, item, std::max(begin, start) - start, std::min(end - start, length), moved + start * D);
      }
    });
  }

  static QJ_INLINE void move(const Call& call, int64_t item, int64_t begin, int64_t end, T* out) {
    const T* rotation = call.operands[kRotation].item<T>(item);
    const T* translation = call.operands[kTranslation].item<T>(item);
    const Motion<T, D> motion([&](int i, int j) { return rotation[i * D + j]; }, [&](int i) { return translation[i]; },
                              *call.operands[kScale].item<T>(item));
    const T* points = call.operands[kPoints].item<T>(item) + begin * D;
    motion.apply(points, end - begin, out + begin * D, points + kPrefetchDistance / sizeof(T));
  }
};

}  // namespace

void transform_points(const Call& call) { dispatch<TransformPoints>(call, call.length('D')); }

}  // namespace quatjax
