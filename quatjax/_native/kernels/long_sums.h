// Sums over long items, with little rounding and the same result on any number of threads.
#pragma once

#include <vector>

#include "kernels/threads.h"

namespace quatjax {

// Points or frames in one piece of work: enough to pay for waking a thread.
constexpr int64_t kGrain = 1 << 15;

// A batch too short to share out shares out the points of each item instead.
inline bool splits_items(const Threads& threads, int64_t items, int64_t length) {
  return length > 2 * kGrain && items < 4 * threads.count;
}

// Sums leaf(begin, end) pairwise, so that rounding grows with the logarithm of the length.
template <class Leaf>
auto sum_pairwise(int64_t begin, int64_t end, int64_t leaf_size, const Leaf& leaf) -> decltype(leaf(begin, end)) {
  if (end - begin <= leaf_size) return leaf(begin, end);
  const int64_t half = (end - begin) / 2, middle = begin + (half < 4 ? half : half / 4 * 4);
  auto sum = sum_pairwise(begin, middle, leaf_size, leaf);
  sum += sum_pairwise(middle, end, leaf_size, leaf);
  return sum;
}

// Sums in double have digits to spare for float32 data, and none for float64.
template <class T>
constexpr int64_t kLeafSize = sizeof(T) == 4 ? 4096 : 64;

// `sum_pairwise` over [0, length), on `threads` unless that is null. The result is the same.
template <class T, class Leaf>
__attribute__((noinline)) auto sum_long(int64_t length, const Threads* threads, const Leaf& leaf) {
  if (length <= kGrain) return sum_pairwise(0, length, kLeafSize<T>, leaf);
  std::vector<decltype(leaf(0, 0))> pieces((length + kGrain - 1) / kGrain);
  (threads ? *threads : Threads{}).for_each(length, kGrain, [&](int64_t begin, int64_t end) {
    pieces[begin / kGrain] = sum_pairwise(begin, end, kLeafSize<T>, leaf);
  });
  return sum_pairwise(0, pieces.size(), 8, [&](int64_t begin, int64_t end) {
    auto sum = pieces[begin];
    for (int64_t i = begin + 1; i < end; ++i) sum += pieces[i];
    return sum;
  });
}

}  // namespace quatjax
