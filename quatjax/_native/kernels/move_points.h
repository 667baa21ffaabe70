// Applies scale * rotation * point + translation to a run of points.
#pragma once

#include <type_traits>

#include "simd/triples.h"

namespace quatjax {

template <class T, int D>
class Motion {
 public:
  // rotation(i, j) and translation(i) give the entries.
  template <class Rotation, class Translation>
  QJ_INLINE Motion(const Rotation& rotation, const Translation& translation, T scale) {
    translation_ = vector(translation);
    QJ_UNROLL for (int j = 0; j < D; ++j) {
      columns_[j] = scale * vector([&](int i) QJ_LAMBDA { return rotation(i, j); });
    }
  }

  // `out` may be `points`. Meanwhile, as many points from `upcoming` on are fetched into cache.
  QJ_INLINE void apply(const T* points, int64_t count, T* out, const T* upcoming) const {
    if constexpr (sizeof(T) == 4 && D == 3) {
      if (count >= Triples::kCount) return apply_in_lanes(points, count, out, upcoming);
    }
    // A store spills into the next point, so that point is read first.
    V moved = image(points);
    auto step = [&](int64_t k) QJ_LAMBDA {
      const V next = image(points + (k + 1) * D);
      std::memcpy(out + k * D, &moved, (D == 2 ? 2 : 4) * sizeof(T));
      moved = next;
    };
    int64_t k = 0;
    for (; k + 4 < count; k += 4) {
      QJ_UNROLL for (size_t i = 0; i < 4 * D; i += 64 / sizeof(T)) {
        __builtin_prefetch(upcoming + k * D + i, 0, 2);
        prefetch(out + k * D + i);
      }
      QJ_UNROLL for (int i = 0; i < 4; ++i) step(k + i);
    }
    for (; k + 1 < count; ++k) step(k);
    std::memcpy(out + k * D, &moved, D * sizeof(T));
  }

 private:
  using V = std::conditional_t<sizeof(T) == 8, Double4, Float4>;

  // The last points are read first, since their vector overlaps the one before it.
  QJ_INLINE void apply_in_lanes(const float* points, int64_t count, float* out, const float* upcoming) const {
    const Triples shift = Triples::all(translation_);
    const Triples columns[3] = {Triples::all(columns_[0]), Triples::all(columns_[1]), Triples::all(columns_[2])};
    auto images = [&](int64_t at) QJ_LAMBDA {
      Triples moved = shift;
      moved.add_product(columns, Triples::load(points + at));
      return moved;
    };
    const int64_t end = 3 * (count - Triples::kCount);
    const Triples last = images(end);
    for (int64_t at = 0; at < end; at += 3 * Triples::kCount) {
      QJ_UNROLL for (int i = 0; i < 3 * Triples::kCount; i += 16) {
        __builtin_prefetch(upcoming + at + i, 0, 2);
        prefetch(out + at + i);
      }
      images(at).store(out + at);
    }
    last.store(out + end);
  }

  template <class Entry>
  static QJ_INLINE V vector(const Entry& entry) {
    return V{entry(0), entry(1), D > 2 ? entry(2) : 0, D > 3 ? entry(3) : 0};
  }

  QJ_INLINE V image(const T* point) const {
    V moved = translation_;
    QJ_UNROLL for (int j = 0; j < D; ++j) moved += columns_[j] * point[j];
    return moved;
  }

  V columns_[D], translation_;
};

}  // namespace quatjax
