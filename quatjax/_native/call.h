// What a kernel receives: batched operands, results and threads. Nothing here depends on XLA.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <thread>
#include <vector>

namespace quatjax {

// An array of dense items with any strides between them; a stride of 0 broadcasts.
class Operand {
 public:
  Operand() = default;
  Operand(const void* data, const int64_t* shape, const int64_t* byte_strides, int64_t rank)
      : data_(static_cast<const char*>(data)) {
    for (int64_t i = rank - 1; i >= 0; --i) {
      if (shape[i] == 1) continue;
      if (!axes_.empty() && byte_strides[i] == axes_.back().size * axes_.back().stride) {
        axes_.back().size *= shape[i];
      } else {
        axes_.push_back({shape[i], byte_strides[i]});
      }
    }
    flat_ = axes_.size() <= 1;
    stride_ = axes_.empty() ? 0 : axes_[0].stride;
  }

  explicit operator bool() const { return data_; }
  bool shared() const { return evenly_apart(0); }
  bool evenly_apart(int64_t bytes) const { return flat_ && stride_ == bytes; }

  // Null for an operand that was left out.
  template <class T>
  const T* item(int64_t index) const {
    return reinterpret_cast<const T*>(data_ + (flat_ ? index * stride_ : offset(index)));
  }

 private:
  struct Axis {
    int64_t size, stride;
  };

  __attribute__((noinline, pure)) int64_t offset(int64_t index) const {
    int64_t bytes = 0;
    for (const Axis& axis : axes_) {
      bytes += index % axis.size * axis.stride;
      index /= axis.size;
    }
    return bytes;
  }

  const char* data_ = nullptr;
  std::vector<Axis> axes_;  // innermost first
  bool flat_ = true;
  int64_t stride_ = 0;
};

struct Threads {
  int64_t count = 1;
  std::function<void(std::function<void()>)> schedule;

  // `for_each` for a kernel that fills fresh results, in pieces of `least` or a multiple. Long
  // pieces stream better. The threads work far apart, or two would clear the same huge page.
  void for_each_apart(int64_t size, int64_t least,
                      const std::function<void(int64_t, int64_t)>& body) const {
    const int64_t ways = std::max<int64_t>(1, count);
    const int64_t grain = least * std::max<int64_t>(1, size / (32 * ways * least));
    const int64_t pieces = (size + grain - 1) / grain, stretch = (pieces + ways - 1) / ways;
    for_each(pieces <= ways ? pieces : stretch * ways, 1, [&](int64_t turn, int64_t) {
      const int64_t begin = (turn % ways * stretch + turn / ways) * grain;
      if (begin < size) body(begin, std::min(size, begin + grain));
    });
  }

  // Calls body(begin, end) on pieces of [0, size), each at most `grain` long.
  void for_each(int64_t size, int64_t grain,
                const std::function<void(int64_t, int64_t)>& body) const {
    const int64_t pieces = (size + grain - 1) / grain;
    if (pieces <= 1 || count <= 1) {
      for (int64_t i = 0; i < size; i += grain) body(i, std::min(size, i + grain));
      return;
    }
    // The caller works too and waits only for pieces under way, so a busy pool cannot deadlock
    // it. A helper that starts late finds nothing left and never touches `body`.
    struct Progress {
      std::atomic<int64_t> next{0}, done{0};
    };
    auto progress = std::make_shared<Progress>();
    auto work = [=, &body] {
      for (int64_t i; (i = progress->next++) < pieces; ++progress->done) {
        body(i * grain, std::min(size, (i + 1) * grain));
      }
    };
    for (int64_t i = 1; i < std::min(count, pieces); ++i) schedule(work);
    work();
    while (progress->done < pieces) std::this_thread::yield();
  }
};

// Points or frames in one piece of work: enough to pay for waking a thread.
constexpr int64_t kGrain = 1 << 15;

// A batch too short to share out shares out the points of each item instead.
inline bool splits_items(const Threads& threads, int64_t items, int64_t length) {
  return length > 2 * kGrain && items < 4 * threads.count;
}

// Sums leaf(begin, end) pairwise, so that rounding grows with the logarithm of the length.
template <class Leaf>
auto sum_pairwise(int64_t begin, int64_t end, int64_t leaf_size, const Leaf& leaf)
    -> decltype(leaf(begin, end)) {
  if (end - begin <= leaf_size) return leaf(begin, end);
  const int64_t middle = begin + (end - begin) / 8 * 4;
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

// Operands, options and results stand in the order that the kernel's Python side declares.
struct Call {
  bool float64 = false;
  int64_t items = 0;
  int64_t last_axis = 1;  // the length of the innermost batch axis
  std::vector<Operand> operands;
  std::vector<int64_t> options;
  std::vector<void*> results;  // null where a result is not wanted
  Threads threads;
};

void fit_points(const Call& call);
void transform_points(const Call& call);
void nearest_rotation(const Call& call);
void eigensystem(const Call& call);
void frame_sums(const Call& call);
void pairwise_rmsd(const Call& call);

// Runs Kernel<T, D>::run for the call's precision and dimension.
template <template <class, int> class Kernel>
void dispatch(const Call& call, int64_t dimension) {
  if (dimension == 2) return (call.float64 ? Kernel<double, 2>::run : Kernel<float, 2>::run)(call);
  if (dimension == 3) return (call.float64 ? Kernel<double, 3>::run : Kernel<float, 3>::run)(call);
  (call.float64 ? Kernel<double, 4>::run : Kernel<float, 4>::run)(call);
}

}  // namespace quatjax
