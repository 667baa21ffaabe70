// What a kernel receives: batched operands, results and threads. request.h builds and checks it.
#pragma once

#include <cstdint>
#include <vector>

#include "kernels/buffer.h"
#include "kernels/long_sums.h"
#include "kernels/threads.h"
#include "signatures.h"

namespace quatjax {

constexpr int64_t bytes_of(Element element) {
  if (element == Element::kBool) return 1;
  return element == Element::kFloat32 || element == Element::kInt32 ? 4 : 8;
}

// How the numbers of one item lie.
struct ItemLayout {
  Element element;
  int rank;
  int64_t lengths[3], strides[3];

  int64_t bytes() const {
    int64_t bytes = bytes_of(element);
    for (int axis = 0; axis < rank; ++axis) bytes *= lengths[axis];
    return bytes;
  }

  ItemLayout dense_in(Element other) const {
    ItemLayout dense = {other, rank, {lengths[0], lengths[1], lengths[2]}, {}};
    int64_t stride = bytes_of(other);
    for (int axis = rank - 1; axis >= 0; stride *= lengths[axis--]) dense.strides[axis] = stride;
    return dense;
  }

  bool is_dense() const {
    int64_t stride = bytes_of(element);
    for (int axis = rank - 1; axis >= 0; stride *= lengths[axis--]) {
      if (lengths[axis] > 1 && strides[axis] != stride) return false;
    }
    return true;
  }

  ItemLayout without_first_axis() const {
    return {element, rank - 1, {lengths[1], lengths[2]}, {strides[1], strides[2]}};
  }
};

// An array of items with any strides between them; a stride of 0 broadcasts.
class Operand {
 public:
  ItemLayout layout;
  bool is_aligned = true;

  Operand() {}
  Operand(const void* data, int64_t stride) : data_(static_cast<const char*>(data)), stride_(stride) {}
  Operand(const void* data, const int64_t* shape, const int64_t* byte_strides, int64_t rank)
      : data_(static_cast<const char*>(data)) {
    Axis last = {1, 0};
    for (int64_t i = rank - 1; i >= 0; --i) {
      if (shape[i] == 1) continue;
      if (last.size > 1 && byte_strides[i] != last.size * last.stride) axes_.push_back(last), last.size = 1;
      last = {last.size * shape[i], last.size == 1 ? byte_strides[i] : last.stride};
    }
    flat_ = axes_.empty(), stride_ = flat_ ? last.stride : 0;
    if (!flat_) axes_.push_back(last);
  }

  // Item i starts at element `starts[i]`, where an element has so many bytes.
  Operand(const void* data, const int64_t* starts, int64_t bytes)
      : data_(static_cast<const char*>(data)), starts_(starts), flat_(!data), stride_(data ? bytes : 0) {}

  explicit operator bool() const { return data_; }
  bool shared() const { return evenly_apart(0); }
  bool evenly_apart(int64_t bytes) const { return flat_ && stride_ == bytes; }
  int64_t stride() const { return stride_; }

  // The same without the items before `first`.
  Operand from(int64_t first) const {
    Operand rest = *this;
    if (flat_)
      rest.data_ += first * stride_;
    else
      rest.skipped_ += first;
    return rest;
  }

  // The same, where item i is the one that was at `order[i]`.
  Operand in_order(const int64_t* order) const {
    Operand sorted = *this;
    if (!shared()) sorted.order_ = order, sorted.flat_ = false;
    return sorted;
  }

  // The addresses of `Count` items from `first` on, of which the spare ones repeat the last that is `used`.
  template <int Count>
  void find_items(int64_t first, int64_t used, int64_t skipped_bytes, char** out) const {
    char* const data = const_cast<char*>(data_) + skipped_bytes;
    const int64_t *const order = order_ ? order_ + first : nullptr, *const starts = starts_, stride = stride_;
    if (!order_ || !axes_.empty()) {
      for (int64_t i = 0; i < Count; ++i) out[i] = data + offset(first + std::min(i, used - 1));
    } else if (starts) {
      for (int64_t i = 0; i < Count; ++i) out[i] = data + starts[order[std::min(i, used - 1)]] * stride;
    } else {
      for (int64_t i = 0; i < Count; ++i) out[i] = data + order[std::min(i, used - 1)] * stride;
    }
  }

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
    index += skipped_;
    if (order_) index = order_[index];
    if (starts_) return starts_[index] * stride_;
    if (axes_.empty()) return index * stride_;
    int64_t bytes = 0;
    for (const Axis& axis : axes_) {
      bytes += index % axis.size * axis.stride;
      index /= axis.size;
    }
    return bytes;
  }

  const char* data_ = nullptr;
  const int64_t *starts_ = nullptr, *order_ = nullptr;
  std::vector<Axis> axes_;  // innermost first
  bool flat_ = true;
  int64_t stride_ = 0, skipped_ = 0;
};

// A kernel finds the places in these arrays by name, from its signature, when it is compiled.
struct Call {
  const Signature* signature = nullptr;
  bool float64 = false, int64 = false;
  int64_t items = 0;
  int64_t last_axis = 1;  // the length of the innermost batch axis
  Operand operands[kMostOperands];
  // Two bits for each operand: 0 if it is left out, 1 if it has its `axes`, 2 for its `other_axes`.
  uint64_t forms = 0;
  int64_t options[kMostOptions] = {};
  void* results[kMostResults] = {};    // null where a result is not wanted
  int64_t result_bytes[kMostResults];  // of one item
  int64_t lengths[26] = {};
  Threads threads;
  // In a ragged batch, where each item's points start, and the last one's end. N is then their mean.
  const int64_t* starts = nullptr;

  Element element_for(int operand) const {
    const Kind kind = signature->operands[operand].kind;
    if (kind == Kind::kBool || kind == Kind::kIndex) return operands[operand].layout.element;
    return float64 ? Element::kFloat64 : Element::kFloat32;
  }
  // Whether a tuned kernel can read it as it lies.
  bool is_dense(int operand) const {
    const Operand& given = operands[operand];
    return !given || (given.is_aligned && given.layout.element == element_for(operand) && given.layout.is_dense());
  }

  // The length of the item axis that the signature calls `letter`.
  int64_t length(char letter) const { return lengths[letter - 'A']; }
  int64_t first_point(int64_t item) const { return starts ? starts[item] : item * length('N'); }
  int64_t points_in(int64_t item) const { return starts ? starts[item + 1] - starts[item] : length('N'); }
};

// Runs Kernel<T, D>::run for the call's precision and dimension.
template <template <class, int> class Kernel>
void dispatch(const Call& call, int64_t dimension) {
  if (dimension == 2) return (call.float64 ? Kernel<double, 2>::run : Kernel<float, 2>::run)(call);
  if (dimension == 3) return (call.float64 ? Kernel<double, 3>::run : Kernel<float, 3>::run)(call);
  (call.float64 ? Kernel<double, 4>::run : Kernel<float, 4>::run)(call);
}

}  // namespace quatjax
