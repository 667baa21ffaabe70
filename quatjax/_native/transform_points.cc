// Applies scale * rotation * point + translation.
#include "call.h"
#include "simd.h"

namespace quatjax {
namespace {

template <class T, int D>
struct TransformPoints {
  static void run(const Call& call) {
    const int64_t length = call.options[0];
    call.threads.for_each_apart(call.items * length, 2 * kGrain, [&](int64_t begin, int64_t end) {
      for (int64_t item = begin / length; item * length < end; ++item) {
        const int64_t start = item * length;
        move(call, item, std::max(begin, start) - start, std::min(end - start, length),
             static_cast<T*>(call.results[0]) + start * D);
      }
    });
  }

  static QJ_INLINE void move(const Call& call, int64_t item, int64_t begin, int64_t end, T* out) {
    using V = Vector<T, 4>;
    auto column = [](const T* p, int stride) QJ_LAMBDA {
      return V{p[0], p[stride], D > 2 ? p[2 * stride] : 0, D > 3 ? p[3 * stride] : 0};
    };
    const T *points = call.operands[0].item<T>(item), *rotation = call.operands[1].item<T>(item);
    const V translation = column(call.operands[2].item<T>(item), 1);
    const T scale = *call.operands[3].item<T>(item);
    V columns[D];
    QJ_UNROLL for (int j = 0; j < D; ++j) columns[j] = scale * column(rotation + j, D);
    auto write = [&](int64_t k, int count) QJ_LAMBDA {
      V moved = translation;
      QJ_UNROLL for (int j = 0; j < D; ++j) moved += columns[j] * points[k * D + j];
      std::memcpy(out + k * D, &moved, count * sizeof(T));
    };
    // Each store spills into the next point, which overwrites it. The last has no room to.
    for (int64_t k = begin; k < end - 1; ++k) write(k, 4);
    write(end - 1, D);
  }
};

}  // namespace

void transform_points(const Call& call) { dispatch<TransformPoints>(call, call.options[1]); }

}  // namespace quatjax
