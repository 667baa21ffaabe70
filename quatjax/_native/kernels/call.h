// What a kernel receives: batched operands, results and threads. request.h builds and checks it.
#pragma once

#include <cstdint>
#include <vector>

#include "kernels/long_sums.h"
#include "kernels/signatures.h"
#include "kernels/threads.h"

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

  // Item i starts at element `starts[i]`, where an element has so many bytes.
  Operand(const void* data, const int64_t* starts, int64_t bytes)
      : data_(static_cast<const char*>(data)), starts_(starts), flat_(!data), stride_(data ? bytes : 0) {}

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
    if (starts_) return starts_[index] * stride_;
    int64_t bytes = 0;
    for (const Axis& axis : axes_) {
      bytes += index % axis.size * axis.stride;
      index /= axis.size;
    }
    return bytes;
  }

  const char* data_ = nullptr;
  const int64_t* starts_ = nullptr;
  std::vector<Axis> axes_;  // innermost first
  bool flat_ = true;
  int64_t stride_ = 0;
};

// A kernel finds the places in these arrays by name, from its signature, when it is compiled.
struct Call {
  bool float64 = false, int64 = false;
  int64_t items = 0;
  int64_t last_axis = 1;  // the length of the innermost batch axis
  Operand operands[kMostOperands];
  bool options[kMostOptions] = {};
  void* results[kMostResults] = {};  // null where a result is not wanted
  int64_t lengths[26] = {};
  Threads threads;
  // In a ragged batch, where each item's points start, and the last one's end. N is then their mean.
  const int64_t* starts = nullptr;

  // The length of the item axis that the signature calls `letter`.
  int64_t length(char letter) const { return lengths[letter - 'A']; }
  int64_t first_point(int64_t item) const { return starts ? starts[item] : item * length('N'); }
  int64_t points_in(int64_t item) const {
    return starts ? starts[item + 1] - starts[item] : length('N');
  }
};

// Runs Kernel<T, D>::run for the call's precision and dimension.
template <template <class, int> class Kernel>
void dispatch(const Call& call, int64_t dimension) {
  if (dimension == 2) return (call.float64 ? Kernel<double, 2>::run : Kernel<float, 2>::run)(call);
  if (dimension == 3) return (call.float64 ? Kernel<double, 3>::run : Kernel<float, 3>::run)(call);
  (call.float64 ? Kernel<double, 4>::run : Kernel<float, 4>::run)(call);
}

}  // namespace quatjax
