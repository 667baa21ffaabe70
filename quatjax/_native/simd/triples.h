// Float32 points in 3D, as many as a register has lanes, with one register for each coordinate.
#pragma once

#include "simd/simd.h"

namespace quatjax {

struct Triples {
  static constexpr int kCount = sizeof(Floats) / sizeof(float);
  Floats axis[3];

  QJ_INLINE static Triples load(const float* p) {
#if defined(__aarch64__)
    const float32x4x3_t v = vld3q_f32(p);
    return {{v.val[0], v.val[1], v.val[2]}};
#else
    const Floats a = load_quads(p, 12), b = load_quads(p + 4, 12), c = load_quads(p + 8, 12);
    const Floats xy = shuffled_quads<2, 3, 1, 2>(b, c), yz = shuffled_quads<1, 2, 0, 1>(a, b);
    return {{shuffled_quads<0, 3, 0, 2>(a, xy), shuffled_quads<0, 2, 1, 3>(yz, xy), shuffled_quads<1, 3, 0, 3>(yz, c)}};
#endif
  }

  QJ_INLINE void store(float* p) const {
#if defined(__aarch64__)
    // Clang's vst3q_f32 is a macro, which would take these commas for its own.
    const float32x4x3_t axes = {{axis[0], axis[1], axis[2]}};
    vst3q_f32(p, axes);
#else
    const Floats xy = shuffled_quads<0, 2, 0, 2>(axis[0], axis[1]);
    const Floats yz = shuffled_quads<1, 3, 1, 3>(axis[1], axis[2]);
    const Floats zx = shuffled_quads<0, 2, 1, 3>(axis[2], axis[0]);
    store_quads(p, 12, shuffled_quads<0, 2, 0, 2>(xy, zx));
    store_quads(p + 4, 12, shuffled_quads<0, 2, 1, 3>(yz, xy));
    store_quads(p + 8, 12, shuffled_quads<1, 3, 1, 3>(zx, yz));
#endif
  }

  // One vector in every lane.
  template <class V>
  QJ_INLINE static Triples all(const V& v) {
    return {{float(v[0]) - Floats{}, float(v[1]) - Floats{}, float(v[2]) - Floats{}}};
  }

  QJ_INLINE Triples operator-(const Triples& b) const {
    return {{axis[0] - b.axis[0], axis[1] - b.axis[1], axis[2] - b.axis[2]}};
  }

  QJ_INLINE void add(const Triples& vector, Floats factor) {
    QJ_UNROLL for (int i = 0; i < 3; ++i) axis[i] += vector.axis[i] * factor;
  }

  QJ_INLINE void add_product(const Triples (&columns)[3], const Triples& vector) {
    QJ_UNROLL for (int j = 0; j < 3; ++j) add(columns[j], vector.axis[j]);
  }
};

}  // namespace quatjax
