// Runs every native kernel on odd sizes, in heap buffers of exactly the right length, so that a
// sanitizer sees any stray access. It needs no Python, and so also runs under an emulator.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <random>

#include "bindings/pool.h"
#include "bindings/request.h"

namespace {

using namespace quatjax;
using Lengths = std::vector<int64_t>;

struct Array {
  Element element = Element::kOther;  // kOther for an operand that is left out
  Lengths shape;
  std::vector<char> bytes;

  Buffer buffer() { return {bytes.data(), element, int(shape.size()), shape.data(), nullptr}; }
  double from_end(int place = 1) const {
    const void* end = bytes.data() + bytes.size();
    return element == Element::kFloat32 ? static_cast<const float*>(end)[-place]
                                        : static_cast<const double*>(end)[-place];
  }
};
using Arrays = std::map<std::string, Array>;

// `item` over and over, until the shape is full.
template <class T>
Array repeated(const std::vector<T>& item, Lengths shape) {
  int64_t size = 1;
  for (int64_t length : shape) size *= length;
  const Element kinds[] = {Element::kBool, Element::kFloat32, Element::kFloat64};
  Array array = {kinds[sizeof(T) / 4], shape, std::vector<char>(size * sizeof(T))};
  T* values = reinterpret_cast<T*>(array.bytes.data());
  for (int64_t i = 0; i < size; ++i) values[i] = item[i % item.size()];
  return array;
}

Arrays run(const char* kernel, Arrays operands, std::vector<const char*> options,
           std::vector<const char*> wanted) {
  Request request(kernel);
  for (const char* option : options) request.set_option(option, true);
  for (auto& [name, array] : operands) {
    if (array.element != Element::kOther) request.add_operand(name, array.buffer());
  }
  Arrays results;
  for (const char* name : wanted) {
    const Shape shape = request.result_shape(name);
    const Element element = request.result_element(name);
    results[name] = {element, Lengths(shape.lengths, shape.lengths + shape.rank),
                     std::vector<char>(shape.size() * bytes_of(element))};
    request.add_result(name, results[name].buffer());
  }
  request.run(pooled_threads(3));
  return results;
}

void expect_near(const char* what, double value, double expected) {
  if (std::abs(value - expected) < 1e-4) return;
  std::printf("%s is %g, not %g\n", what, value, expected);
  std::exit(1);
}

void check_frames(Arrays sets) {
  Arrays sums = run("frame_sums", sets, {}, {"scatter", "weight"});
  Arrays eigen = run("eigensystem", {{"matrix", sums["scatter"]}}, {}, {"values", "vector"});
  expect_near("top eigenvalue", eigen["values"].from_end(4), 1);
  Arrays fit = run("fit_frames", sets, {}, {"rmsd", "rotation", "translation", "scale",
                                            "quaternion", "score", "gap", "valid"});
  expect_near("angle", fit["rmsd"].from_end(), 0);
  Arrays backward = sets;
  backward["quaternion"] = fit["quaternion"], backward["rmsd"] = fit["rmsd"];
  backward["mean_square_bar"] = fit["scale"];
  for (auto measure : {std::vector<const char*>{}, {"chord"}, {"geodesic"}, {"median"}}) {
    Arrays bars = run("pull_back_frames", backward, measure, {"mobile_bar", "target_bar", "weights_bar"});
    expect_near("gradient of a perfect fit of frames", bars["mobile_bar"].from_end(), 0);
  }
  sets["estimate"] = eigen["vector"];
  sums = run("frame_sums", sets, {}, {"weight", "square_angle", "gradient", "hessian"});
  expect_near("square angle", sums["square_angle"].from_end(), 0);
  sums = run("median_sums", sets, {},
             {"angle", "apex", "apex_weight", "pull", "hessian", "stiffness"});
  expect_near("mean angle", sums["angle"].from_end(), 0);
}

// Each item's points as two segments and some padding, in order and out of it.
template <class T>
void check_segments(Arrays sets, int64_t n) {
  for (const bool sorted : {true, false}) {
    std::vector<int32_t> ids(n);
    for (int64_t k = 0; k < n; ++k) ids[k] = sorted ? 4 * k / n - 1 : k % 4 - 1;
    ids.back() = 1;
    if (sorted) std::sort(ids.begin(), ids.end());
    sets["segments"] = repeated(ids, {n}), sets["segments"].element = Element::kInt32;
    sets["slots"] = repeated(std::vector<uint8_t>{0}, {2});
    Arrays backward = sets;
    Arrays fit = run("fit_segments", sets, {"fit", "center"}, {"rmsd", "rotation", "scale", "moved"});
    expect_near("rmsd of a segment", fit["rmsd"].from_end(), 0);
    for (const char* name : {"rotation", "rmsd"}) backward[name] = fit[name];
    // An empty segment has nowhere to write, whatever its scale is said to be.
    backward["scale"] = repeated(std::vector<T>{1}, fit["scale"].shape);
    backward["moved_bar"] = fit["moved"];
    Arrays bars = run("pull_back_segments", backward, {"center"}, {"mobile_bar", "target_bar", "weights_bar"});
    expect_near("a segment's gradient times 0", 0 * bars["mobile_bar"].from_end(), 0);
  }
}

template <class T>
void check_search(Arrays sets, bool last_is_kept) {
  sets["radius"] = repeated(std::vector<T>{0.1}, {});
  sets["seeds"] = repeated(std::vector<T>{0, 0.5, 1, 1, 0.5, 0, 0.3, 1, 0.7, 0, 0, 3}, {19, 6});
  sets["plan"] = repeated(std::vector<T>{17, 1, 2, 0, 3, 0.5, 3, 2, 1, 1, 0, 0}, {2, 6});
  for (auto goal : {std::vector<const char*>{}, {"smooth"}, {"triples", "scale"}}) {
    const double weight = run("search_fit", sets, goal, {"weights"})["weights"].from_end();
    expect_near("whether a point of a perfect fit has weight", weight > 0.5, last_is_kept);
  }
}

template <class T>
void check(int64_t items, int64_t n, int64_t d, int flags) {
  // 1 shares the target, weights and mask between items, and 8 the target alone.
  const bool shared = flags & 1, weighted = flags & 2, masked = flags & 4, one_target = flags & 9;
  std::mt19937 random(n);
  std::vector<T> target(n * d);
  std::vector<uint8_t> mask(n, 1);
  for (T& x : target) x = std::normal_distribution<T>()(random);
  if (n > 1) mask[n / 2] = 0;
  // A quarter turn in the first plane; for quaternions, a product with i.
  std::vector<T> mobile = target;
  for (size_t k = 0; k < mobile.size(); k += d) {
    for (size_t i = k; i + 1 < k + d; i += 2) std::swap(mobile[i], mobile[i + 1]), mobile[i] *= -1;
  }
  const Lengths weighting = shared ? Lengths{n} : Lengths{items, n};
  Arrays sets = {{"mobile", repeated(mobile, {items, n, d})},
                 {"target", repeated(target, {one_target ? 1 : items, n, d})},
                 {"weights", weighted ? repeated(std::vector<T>{2}, weighting) : Array{}},
                 {"mask", masked ? repeated(mask, weighting) : Array{}}};

  Arrays fit = run("fit_points", sets, {"fit", "center", "scale"},
                   {"rmsd", "rotation", "translation", "scale", "quaternion", "score", "gap",
                    "valid", "reflected", "moved", "weight", "mobile_centroid", "target_centroid",
                    "mobile_square", "target_square", "covariance"});
  expect_near("rmsd", run("fit_points", sets, {"fit", "center"}, {"rmsd"})["rmsd"].from_end(), 0);
  Arrays turned = run("nearest_rotation", {{"matrix", fit["rotation"]}}, {},
                      {"quaternion", "rotation", "score", "gap"});
  expect_near("nearest rotation", turned["rotation"].from_end(), fit["rotation"].from_end());

  for (int symmetric = 0; d == 3 && shared && n < 10000 && symmetric < 2; ++symmetric) {
    const Arrays frames = {{"rows", sets["mobile"]}, {"columns", sets["mobile"]},
                           {"weights", sets["weights"]}, {"mask", sets["mask"]}};
    const std::vector<const char*> options(symmetric, "symmetric");
    expect_near("pairwise", run("pairwise_rmsd", frames, options, {"rmsd"})["rmsd"].from_end(), 0);
  }
  if (d == 4) check_frames(sets);
  if (d == 3 && !weighted && n < 10000) check_search<T>(sets, !masked || mask.back());
  check_segments<T>(sets, n);
  const Arrays turn = {{"matrix", fit["rotation"]}, {"rotation", fit["rotation"]}, {"score_bar", fit["scale"]}};
  expect_near("gradient of the score", run("pull_back_rotation", turn, {}, {"matrix_bar"})["matrix_bar"].from_end(),
              fit["rotation"].from_end());

  // A perfect fit is a minimum of the mean square.
  Arrays backward = sets;
  for (const char* name : {"rotation", "scale", "rmsd"}) backward[name] = fit[name];
  backward["mean_square_bar"] = fit["scale"];
  const std::vector<const char*> gradients = {"mobile_bar", "target_bar", "weights_bar"};
  for (auto& [name, gradient] : run("pull_back_points", backward, {"center", "scale"}, gradients)) {
    expect_near(name.c_str(), gradient.from_end(), 0);
  }
  for (std::string name : {"moved", "rotation", "translation", "scale", "rmsd", "score"}) {
    backward[name + "_bar"] = fit[name];
  }
  expect_near("any gradient times 0",
              0 * run("pull_back_points", backward, {"center"}, gradients)["mobile_bar"].from_end(), 0);

  const Arrays motion = {{"points", sets["mobile"]}, {"rotation", fit["rotation"]},
                         {"translation", fit["translation"]}, {"scale", fit["scale"]}};
  for (const Array& moved : {fit["moved"], run("transform_points", motion, {}, {"moved"})["moved"]}) {
    sets["mobile"] = moved;
    expect_near("moved", run("fit_points", sets, {"center"}, {"rmsd"})["rmsd"].from_end(), 0);
  }
}

}  // namespace

int main() {
  const int64_t sizes[][2] = {{1, 1},  {3, 2},   {17, 3},   {67, 1},
                              {67, 7}, {65, 67}, {2, 4099}, {1, 65539}};
  for (auto [items, length] : sizes) {
    for (int64_t dimension : {2, 3, 4}) {
      for (int flags = 0; flags < 15; flags += length > 100 ? 7 : 1 + (flags > 7)) {
        check<float>(items, length, dimension, flags);
        check<double>(items, length, dimension, flags);
      }
    }
  }
}
