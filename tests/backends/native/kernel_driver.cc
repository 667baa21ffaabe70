// Runs every native kernel on odd sizes, in heap buffers of exactly the right length, so that a
// sanitizer sees any stray access. It needs no Python, and so also runs under an emulator.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <random>

#include "bindings/pool.h"
#include "bindings/request.h"
#include "kernels/program.h"

namespace {

using namespace quatjax;
using Lengths = std::vector<int64_t>;

constexpr char kUnwritten = 0x55;

struct Array {
  Element element = Element::kOther;  // kOther for an operand that is left out
  Lengths shape;
  std::vector<char> bytes;
  Lengths strides = {};

  Buffer buffer() {
    return {bytes.data(), element, int(shape.size()), shape.data(), strides.empty() ? nullptr : strides.data()};
  }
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

enum class Layout { kDense, kSliced, kTransposed };

// The same numbers with a gap after each last axis, or with the last two axes swapped in memory. The
// buffer still ends with the last number.
Array stored_as(Layout layout, const Array& dense) {
  const int rank = dense.shape.size();
  if (layout == Layout::kDense || rank < 2) return dense;
  const int64_t bytes = bytes_of(dense.element);
  Array array = {dense.element, dense.shape, {}, Lengths(rank)};
  int64_t stride = bytes, end = bytes;
  for (int i = rank - 1; i >= 0; --i) {
    const int axis = layout == Layout::kTransposed && i >= rank - 2 ? 2 * rank - 3 - i : i;
    array.strides[axis] = stride, end += (dense.shape[axis] - 1) * stride;
    stride *= dense.shape[axis] + (layout == Layout::kSliced && i == rank - 1);
  }
  array.bytes.resize(end);
  for (size_t index = 0; index < dense.bytes.size() / bytes; ++index) {
    int64_t at = 0;
    for (int64_t axis = rank - 1, rest = index; axis >= 0; rest /= dense.shape[axis--]) {
      at += rest % dense.shape[axis] * array.strides[axis];
    }
    std::copy_n(&dense.bytes[index * bytes], bytes, &array.bytes[at]);
  }
  return array;
}

// An option counts as often as it is named.
Arrays run(std::string_view kernel, Arrays operands, std::vector<std::string> options,
           std::vector<std::string> wanted) {
  Request request(kernel);
  for (auto& option : options) request.set_option(option, std::count(options.begin(), options.end(), option));
  for (auto& [name, array] : operands) {
    if (array.element != Element::kOther) request.add_operand(name, array.buffer());
  }
  Arrays results;
  for (const std::string& name : wanted) {
    if (name == "weights_bar" && operands["weights"].element == Element::kOther) continue;
    const Shape shape = request.result_shape(name);
    const Element element = request.result_element(name);
    results[name] = {element, Lengths(shape.lengths, shape.lengths + shape.rank),
                     std::vector<char>(shape.size() * bytes_of(element), kUnwritten)};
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
  Arrays sums = run("scatter", sets, {}, {"scatter", "weight"});
  Arrays eigen = run("eigensystem", {{"matrix", sums["scatter"]}}, {}, {"values", "vector"});
  expect_near("top eigenvalue", eigen["values"].from_end(4), 1);
  Arrays fit =
      run("fit_frames", sets, {}, {"rmsd", "rotation", "translation", "scale", "quaternion", "score", "gap", "valid"});
  expect_near("angle", fit["rmsd"].from_end(), 0);
  Arrays backward = sets;
  backward["quaternion"] = fit["quaternion"], backward["rmsd"] = fit["rmsd"];
  backward["mean_square_bar"] = fit["scale"];
  for (std::vector<std::string> measure; measure.size() < 4; measure.push_back("measure")) {
    Arrays bars = run("pull_back_frames", backward, measure, {"mobile_bar", "target_bar", "weights_bar"});
    expect_near("gradient of a perfect fit of frames", bars["mobile_bar"].from_end(), 0);
  }
  sets["estimate"] = eigen["vector"];
  sums = run("frame_sums", sets, {}, {"weight", "square_angle", "gradient", "hessian"});
  expect_near("square angle", sums["square_angle"].from_end(), 0);
  sums = run("median_sums", sets, {}, {"angle", "apex", "apex_weight", "pull", "hessian", "stiffness"});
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
    Arrays fit = run("fit_segments", sets, {"center"}, {"rmsd", "rotation", "scale", "moved"});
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
  for (auto goal : {std::vector<std::string>{}, {"smooth"}, std::vector<std::string>{"triples", "scale"}}) {
    const double weight = run("search_fit", sets, goal, {"weights"})["weights"].from_end();
    // With a scale, a few neighbours may share one vote.
    expect_near("whether a point of a perfect fit has weight", weight > 0.1, last_is_kept);
  }
}

// The target is a turned copy in the same order, which then stays.
template <class T>
void check_assign(Arrays sets, int64_t n) {
  using Options = std::vector<std::string>;
  for (Options options : {Options{"fit"}, {"fit", "mirror"}, {"fit", "local"}, Options{}}) {
    const bool is_global = options.size() && options.back() != "local";
    for (const int block : {1, 3}) {
      if (n % block) continue;
      options.resize(options.size() + (block == 1 ? 1 : 2), "block");
      sets["reach"] = block == 3 && options[1] == "mirror" ? repeated(std::vector<T>{1}, {}) : Array{};
      const double last = run("assign_points", sets, options, {"order"})["order"].from_end();
      expect_near("the last of the order", is_global ? last : last >= 0 && last < n, is_global ? n - 1 : 1);
    }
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

  Arrays fit =
      run("fit_points", sets, {"center", "scale"},
          {"rmsd", "rotation", "translation", "scale", "quaternion", "score", "gap", "valid", "reflected", "moved",
           "weight", "mobile_centroid", "target_centroid", "mobile_square", "target_square", "covariance"});
  expect_near("rmsd", run("fit_points", sets, {"center"}, {"rmsd"})["rmsd"].from_end(), 0);
  expect_near("rmsd of either hand", run("fit_points", sets, {"center", "either_hand"}, {"rmsd"})["rmsd"].from_end(),
              0);
  for (const Layout layout : {Layout::kSliced, Layout::kTransposed}) {
    Arrays strided = sets;
    for (auto& [name, array] : strided) array = stored_as(layout, array);
    expect_near("rmsd of strided points", run("fit_points", strided, {"center"}, {"rmsd"})["rmsd"].from_end(), 0);
  }
  Arrays turned =
      run("nearest_rotation", {{"matrix", fit["rotation"]}}, {}, {"quaternion", "rotation", "score", "gap"});
  expect_near("nearest rotation", turned["rotation"].from_end(), fit["rotation"].from_end());

  for (int symmetric = 0; d == 3 && shared && n < 10000 && symmetric < 2; ++symmetric) {
    const Arrays frames = {
        {"rows", sets["mobile"]}, {"columns", sets["mobile"]}, {"weights", sets["weights"]}, {"mask", sets["mask"]}};
    const std::vector<std::string> options(symmetric, "symmetric");
    expect_near("pairwise", run("pairwise_rmsd", frames, options, {"rmsd"})["rmsd"].from_end(), 0);
  }
  if (d == 4 && n < 10000) check_frames(sets);
  if (d == 3 && !weighted && n < 10000) check_search<T>(sets, !masked || mask.back());
  if (d == 3 && n < 100 && (items < 60 || flags % 7 == 0)) check_assign<T>(sets, n);
  check_segments<T>(sets, n);
  const Arrays turn = {{"matrix", fit["rotation"]}, {"rotation", fit["rotation"]}, {"score_bar", fit["scale"]}};
  expect_near("gradient of the score", run("pull_back_rotation", turn, {}, {"matrix_bar"})["matrix_bar"].from_end(),
              fit["rotation"].from_end());

  // A perfect fit is a minimum of the mean square.
  Arrays backward = sets;
  for (const char* name : {"rotation", "scale", "rmsd"}) backward[name] = fit[name];
  backward["mean_square_bar"] = fit["scale"];
  const std::vector<std::string> gradients = {"mobile_bar", "target_bar", "weights_bar"};
  for (auto& [name, gradient] : run("pull_back_points", backward, {"center", "scale"}, gradients)) {
    expect_near(name.c_str(), gradient.from_end(), 0);
  }
  for (std::string name : {"moved", "rotation", "translation", "scale", "rmsd", "score"}) {
    backward[name + "_bar"] = fit[name];
  }
  expect_near("any gradient times 0",
              0 * run("pull_back_points", backward, {"center"}, gradients)["mobile_bar"].from_end(), 0);

  const Arrays motion = {{"points", sets["mobile"]},
                         {"rotation", fit["rotation"]},
                         {"translation", fit["translation"]},
                         {"scale", fit["scale"]}};
  for (const Array& moved : {fit["moved"], run("transform_points", motion, {}, {"moved"})["moved"]}) {
    sets["mobile"] = moved;
    expect_near("moved", run("deviation", sets, {}, {"rmsd"})["rmsd"].from_end(), 0);
  }
}

// Runs a generated program on arbitrary numbers. It must write all its results, whatever the layout.
template <class T>
void check_program(const Signature& signature, const Conditions& conditions, int64_t items, int64_t n, Layout layout) {
  std::mt19937 random(n);
  std::vector<T> numbers(97);
  for (T& x : numbers) x = std::uniform_real_distribution<T>(0.1, 0.9)(random);
  auto form_of = [&](int place) { return conditions.decided >> 2 * place & 3 ? conditions.forms >> 2 * place & 3 : 1; };
  Arrays operands;
  for (int place = 0; place < kMostOperands && !signature.operands[place].name.empty(); ++place) {
    const Parameter& operand = signature.operands[place];
    const int form = form_of(operand.like < 0 ? place : operand.like);
    if (!form || (operand.name == "estimate" && operand.presence == Presence::kOptional)) continue;
    Lengths shape = {items};
    for (const char letter : form == 1 ? operand.axes : operand.other_axes) {
      const int d = conditions.dimension;
      shape.push_back(letter == 'N' ? n : letter == 'D' ? d : letter == 'K' ? 1 << (d - 1) : letter - '0');
    }
    const bool is_flag = operand.kind == Kind::kBool;
    operands[std::string(operand.name)] =
        stored_as(layout, is_flag ? repeated(std::vector<uint8_t>{1, 1, 0}, shape) : repeated(numbers, shape));
    std::rotate(numbers.begin(), numbers.begin() + 5, numbers.end());
  }
  std::vector<std::string> options, wanted;
  for (int i = 0; i < kMostOptions; ++i) {
    options.insert(options.end(), std::abs(conditions.options[i]), std::string(signature.options[i].name));
  }
  for (const Parameter& result : signature.results) {
    if (!result.name.empty() && (result.like < 0 || form_of(result.like))) wanted.emplace_back(result.name);
  }
  for (const auto& [name, result] : run(signature.name, operands, options, wanted)) {
    const auto gap = std::search_n(result.bytes.begin(), result.bytes.end(), bytes_of(result.element), kUnwritten);
    expect_near(("whether all is written of " + name).c_str(), gap == result.bytes.end(), 1);
  }
}

void check_programs() {
  int turn = 0;
  for (const Signature* signature : kSignatures) {
    for (int is_double = 0; *signature->programs && is_double < 2; ++is_double) {
      const auto check = is_double ? check_program<double> : check_program<float>;
      for (const Program* program = signature->programs[is_double]; program->steps; ++program) {
        // Across the lanes with a part of a block left over, and along them with a part of a vector.
        for (auto [items, length] : {std::pair{1, 1}, {37, 18}, {3, 277}}) {
          check(*signature, program->conditions, items, length, Layout(turn++ % 3));
        }
        ++turn;
      }
      // In pieces.
      check(*signature, signature->programs[is_double]->conditions, 1, 2 * kGrain + 3, Layout(turn % 3));
    }
  }
}

}  // namespace

int main() {
  check_programs();
  const int64_t sizes[][2] = {{1, 1}, {3, 2}, {17, 3}, {67, 1}, {67, 7}, {2, 27}, {65, 67}, {2, 4099}, {1, 65539}};
  for (auto [items, length] : sizes) {
    for (int64_t dimension : {2, 3, 4}) {
      for (int flags = 0; flags < 15; flags += length > 100 ? 7 : 1 + (flags > 7)) {
        check<float>(items, length, dimension, flags);
        check<double>(items, length, dimension, flags);
      }
    }
  }
}
