#include "formats/periodic.h"

#include <algorithm>
#include <array>
#include <cmath>

namespace quatjax {
namespace {

using Vector = std::array<double, 3>;

double dot(const Vector& a, const Vector& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Vector cross(const Vector& a, const Vector& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

// Without a call into the C library, which is what the plain x86-64 build would make.
double rounded(double value) {
  constexpr double kNoFraction = 0x1.8p52;
  return (value + kNoFraction) - kNoFraction;
}

class Lattice {
 public:
  explicit Lattice(const float* box) {
    for (int i = 0; i < 9; ++i) edges_[i / 3][i % 3] = box[i];
    const double volume = dot(edges_[0], cross(edges_[1], edges_[2]));
    for (int i = 0; i < 3; ++i) {
      reciprocal_[i] = cross(edges_[(i + 1) % 3], edges_[(i + 2) % 3]);
      for (double& entry : reciprocal_[i]) entry /= volume;
      sure_square_ = std::min(sure_square_, 0.25 / dot(reciprocal_[i], reciprocal_[i]));
    }
  }

  // No image is shorter than a vector within the sphere that the box holds.
  bool is_surely_shortest(const Vector& vector) const { return dot(vector, vector) < sure_square_; }

  Vector shortest_image(const Vector& vector) const {
    Vector crossings;
    for (int i = 0; i < 3; ++i) crossings[i] = rounded(dot(vector, reciprocal_[i]));
    const Vector in_cell = without(vector, crossings);
    Vector best = in_cell;
    for (int image = 0; image < 27 && !is_surely_shortest(best); ++image) {
      const Vector other = without(in_cell, {image % 3 - 1., image / 3 % 3 - 1., image / 9 - 1.});
      if (dot(other, other) < dot(best, best)) best = other;
    }
    return best;
  }

 private:
  Vector without(Vector vector, const Vector& crossings) const {
    for (int i = 0; i < 3; ++i) {
      for (int axis = 0; axis < 3; ++axis) vector[axis] -= crossings[i] * edges_[i][axis];
    }
    return vector;
  }

  Vector edges_[3], reciprocal_[3];
  double sure_square_ = INFINITY;
};

}  // namespace

void follow_links(float* xyz, const float* box, const int64_t* links, int64_t count) {
  const Lattice lattice(box);
  for (int64_t i = 0; i < count; ++i) {
    float* point = xyz + 3 * links[2 * i];
    const float* parent = xyz + 3 * links[2 * i + 1];
    const Vector link = {double(point[0]) - parent[0], double(point[1]) - parent[1], double(point[2]) - parent[2]};
    if (lattice.is_surely_shortest(link)) continue;
    const Vector shortest = lattice.shortest_image(link);
    for (int axis = 0; axis < 3; ++axis) point[axis] += shortest[axis] - link[axis];
  }
}

}  // namespace quatjax
