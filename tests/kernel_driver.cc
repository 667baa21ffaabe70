// Runs every native kernel on odd sizes, in heap buffers of exactly the right length, so that a
// sanitizer sees any stray access. It needs no XLA, and so also runs under an emulator.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

#include "call.h"

namespace {

using Sizes = std::vector<int64_t>;

void expect_near(const char* what, double value, double expected) {
  if (std::abs(value - expected) < 1e-4) return;
  std::printf("%s is %g, not %g\n", what, value, expected);
  std::exit(1);
}

template <class T>
struct Run {
  Run(int64_t items, Sizes options) {
    call.float64 = sizeof(T) == 8, call.items = call.last_axis = items, call.options = options;
    call.threads = {2, [this](std::function<void()> work) { helpers.emplace_back(work); }};
  }

  // An empty array is left out, and a `step` of 0 shares it.
  template <class U>
  Run& with(const std::vector<U>& array, int64_t step) {
    const int64_t bytes = array.empty() ? 0 : step * sizeof(U);
    call.operands.emplace_back(array.empty() ? nullptr : array.data(), &call.items, &bytes, 1);
    return *this;
  }

  // `sizes` are the results' lengths per item; -1 stands for one bool.
  std::vector<std::vector<T>> go(void (*kernel)(const quatjax::Call&), Sizes sizes) {
    std::vector<std::vector<T>> results(sizes.size());
    std::vector<char> flags(call.items);
    for (size_t i = 0; i < sizes.size(); ++i) {
      results[i].resize(call.items * std::max<int64_t>(sizes[i], 0));
      call.results.push_back(sizes[i] < 0 ? (void*)flags.data() : results[i].data());
    }
    kernel(call);
    for (std::thread& helper : helpers) helper.join();
    return results;
  }

  quatjax::Call call;
  std::vector<std::thread> helpers;
};

template <class T>
std::vector<T> repeated(const std::vector<T>& item, int64_t count) {
  std::vector<T> all(item.size() * count);
  for (size_t i = 0; i < all.size(); ++i) all[i] = item[i % item.size()];
  return all;
}

template <class T>
void check(int64_t items, int64_t n, int64_t d, int flags) {
  // 1 shares the target, weights and mask between items, and 8 the target alone.
  const bool shared = flags & 1, weighted = flags & 2, masked = flags & 4, one_target = flags & 9;
  std::mt19937 random(n);
  std::vector<T> target(n * d), weights(weighted * n, 2), none;
  std::vector<uint8_t> mask(masked * n, 1);
  for (T& x : target) x = std::normal_distribution<T>()(random);
  if (masked && n > 1) mask[n / 2] = 0;
  // A quarter turn in the first plane; for quaternions, a product with i.
  std::vector<T> mobile = repeated(target, items);
  for (size_t k = 0; k < mobile.size(); k += d) {
    for (size_t i = k; i + 1 < k + d; i += 2) std::swap(mobile[i], mobile[i + 1]), mobile[i] *= -1;
  }
  const int64_t copies = shared ? 1 : items, step = shared ? 0 : n, pair = d == 4 ? 8 : 2 * d - 2;
  target = repeated(target, one_target ? 1 : items), weights = repeated(weights, copies);
  mask = repeated(mask, copies);
  auto sets = [&](Run<T>&& run) -> Run<T>& {
    run.with(mobile, n * d).with(target, one_target ? 0 : n * d);
    return run.with(weights, step).with(mask, step);
  };

  Sizes everything = {1, d * d, d, 1, pair, 1, 1, -1, 1, d, d, 1, 1, d * d}, rmsd(14);
  rmsd[0] = 1;
  auto fit = sets({items, {n, d, 1, 1, 1, 0}}).go(quatjax::fit_points, everything);
  expect_near("rmsd", sets({items, {n, d, 1, 1, 0, 0}}).go(quatjax::fit_points, rmsd)[0].back(), 0);
  auto turned =
      Run<T>(items, {d}).with(fit[1], d * d).go(quatjax::nearest_rotation, {pair, d * d, 1, 1});
  expect_near("nearest rotation", turned[1].back(), fit[1].back());

  if (d == 3 && shared && n < 10000) {
    for (int64_t symmetric : {0, 1}) {
      Run<T> run(items, {n, items, symmetric});
      run.with(mobile, n * d).with(mobile, 0).with(weights, 0).with(mask, 0);
      expect_near("pairwise", run.go(quatjax::pairwise_rmsd, {items})[0][items - 1], 0);
    }
  }
  if (d == 4) {
    auto scatter = sets({items, {n}}).with(none, 0).go(quatjax::frame_sums, {16, 1, 0, 0, 0})[0];
    auto eigen = Run<T>(items, {4}).with(scatter, 16).go(quatjax::eigensystem, {4, 4});
    expect_near("top eigenvalue", eigen[0][4 * items - 4], 1);
    auto left = sets({items, {n}}).with(eigen[1], 4).go(quatjax::frame_sums, {0, 1, 1, 3, 9});
    expect_near("square angle", left[2].back(), 0);
  }

  Run<T> move(items, {n, d});
  move.with(mobile, n * d).with(fit[1], d * d).with(fit[2], d).with(fit[3], 1);
  mobile = move.go(quatjax::transform_points, {n * d})[0];
  auto unfitted = sets({items, {n, d, 0, 1, 0, 0}}).go(quatjax::fit_points, rmsd);
  expect_near("moved", unfitted[0].back(), 0);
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
