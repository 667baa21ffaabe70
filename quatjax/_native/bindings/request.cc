#include "bindings/request.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace quatjax {
namespace {

// Whether the axes from `first` on lie without gaps, in C order.
bool is_dense(const Buffer& buffer, int first) {
  if (!buffer.byte_strides || std::count(buffer.shape, buffer.shape + buffer.rank, 0)) return true;
  int64_t stride = bytes_of(buffer.element);
  for (int axis = buffer.rank - 1; axis >= first; stride *= buffer.shape[axis--]) {
    if (buffer.shape[axis] > 1 && buffer.byte_strides[axis] != stride) return false;
  }
  return true;
}

// Faulting in a fresh result page by page takes longer than computing it.
void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 1 << 21;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kHugePage - 1) & -kHugePage;
  const uintptr_t end = (address + bytes) & -kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

Operand broadcast_to(const Shape& batch, const Buffer& buffer, int item_rank) {
  int64_t strides[kMostAxes], dense_stride = bytes_of(buffer.element);
  std::fill_n(strides, batch.rank, 0);
  const int rank = buffer.rank - item_rank;
  for (int axis = buffer.rank - 1; axis >= 0; dense_stride *= buffer.shape[axis--]) {
    if (axis >= rank || buffer.shape[axis] == 1) continue;
    strides[batch.rank - rank + axis] =
        buffer.byte_strides ? buffer.byte_strides[axis] : dense_stride;
  }
  return {buffer.data, batch.lengths, strides, batch.rank};
}

}  // namespace

int64_t Shape::size() const {
  int64_t size = 1;
  for (int axis = 0; axis < rank; ++axis) size *= lengths[axis];
  return size;
}

Request::Request(std::string_view kernel) {
  for (const Signature* signature : kSignatures) {
    if (signature->name == kernel) signature_ = signature;
  }
  if (!signature_) throw std::invalid_argument("there is no kernel " + std::string(kernel));
}

void Request::refuse(std::string_view name, const std::string& fault) const {
  throw std::invalid_argument(std::string(signature_->name) + ": " + std::string(name) + " " +
                              fault);
}

template <int Size>
int Request::find(std::string_view name, const Parameter (&list)[Size]) const {
  const int place = place_of(name, list);
  if (place < 0) refuse(name, "is not in the signature");
  return place;
}

Element Request::element_of(Kind kind) const {
  return kind == Kind::kReal ? real_ : kind == Kind::kBool ? Element::kBool : index_;
}

void Request::set_option(std::string_view name, bool value) {
  call_.options[find(name, signature_->options)] = value;
}

void Request::add_operand(std::string_view name, const Buffer& buffer) {
  const int place = find(name, signature_->operands);
  const Parameter& parameter = signature_->operands[place];
  const bool real = buffer.element == Element::kFloat32 || buffer.element == Element::kFloat64;
  if (real && real_ == Element::kOther) real_ = buffer.element;
  if (buffer.element == Element::kInt32) index_ = buffer.element;
  if (buffer.element == Element::kOther || buffer.element != element_of(parameter.kind)) {
    refuse(name, "has the wrong type");
  }
  match_item_axes(parameter, buffer);
  broadcast_batch(parameter, buffer);
  operands_[place] = buffer, given_ |= 1 << place;
}

void Request::match_item_axes(const Parameter& parameter, const Buffer& buffer) {
  int axis = buffer.rank - int(parameter.axes.size());
  if (axis < 0 || axis > kMostAxes - 4) refuse(parameter.name, "has the wrong number of axes");
  if (!is_dense(buffer, axis)) refuse(parameter.name, "has items that are not contiguous");
  int64_t numbers = 1;
  for (const char letter : parameter.axes) {
    const int64_t length = buffer.shape[axis++];
    if (letter >= 'A' && !(known_letters_ >> (letter - 'A') & 1)) {
      known_letters_ |= 1 << (letter - 'A'), call_.lengths[letter - 'A'] = length;
    }
    if (length != (letter >= 'A' ? call_.length(letter) : letter - '0') ||
        (letter == 'D' && (length < 2 || length > 4))) {
      refuse(parameter.name, "has a wrong length for the axis " + std::string(1, letter));
    }
    numbers *= length;
  }
  numbers_per_item_ += numbers;
}

void Request::broadcast_batch(const Parameter& parameter, const Buffer& buffer) {
  const int rank = buffer.rank - int(parameter.axes.size());
  if (rank > batch_.rank) {
    std::copy_backward(batch_.lengths, batch_.lengths + batch_.rank, batch_.lengths + rank);
    std::fill_n(batch_.lengths, rank - batch_.rank, 1);
    batch_.rank = rank;
  }
  for (int axis = 0; axis < rank; ++axis) {
    int64_t& length = batch_.lengths[batch_.rank - rank + axis];
    if (length == 1) length = buffer.shape[axis];
    if (buffer.shape[axis] != 1 && buffer.shape[axis] != length) {
      refuse(parameter.name, "does not broadcast with the other operands");
    }
  }
}

int Request::place_of_result(std::string_view name) const { return find(name, signature_->results); }

Shape Request::result_shape(int place) const {
  Shape shape;
  shape.rank = batch_.rank;
  std::copy_n(batch_.lengths, batch_.rank, shape.lengths);
  auto append = [&](int64_t length) { shape.lengths[shape.rank++] = length; };
  for (const char letter : signature_->results[place].axes) {
    if (letter != 'Q') {
      append(letter >= 'A' ? call_.length(letter) : letter - '0');
      continue;
    }
    if (call_.length('D') == 4) append(2);
    append(call_.length('D') == 2 ? 2 : 4);
  }
  return shape;
}

Element Request::result_element(int place) const {
  return element_of(signature_->results[place].kind);
}

double Request::work() const {
  // An item's solve takes about as long as reading this many numbers.
  constexpr int kSolve = 100;
  return double(batch_.size()) * (numbers_per_item_ + kSolve);
}

void Request::add_result(std::string_view name, const Buffer& buffer) {
  const Shape shape = result_shape(name);
  if (buffer.element != result_element(name)) refuse(name, "has the wrong type");
  if (!std::equal(shape.lengths, shape.lengths + shape.rank, buffer.shape,
                  buffer.shape + buffer.rank)) {
    refuse(name, "has the wrong shape");
  }
  if (!is_dense(buffer, 0)) refuse(name, "is not contiguous");
  add_fresh_result(place_of_result(name), buffer.data, shape);
  ask_for_huge_pages(buffer.data, shape.size() * bytes_of(buffer.element));
}

void Request::add_fresh_result(int place, void* data, const Shape& shape) {
  call_.results[place] = data;
  has_output_ |= shape.size() > 0;
}

void Request::run(Threads threads) {
  for (int place = 0; place < kMostOperands; ++place) {
    const Parameter& parameter = signature_->operands[place];
    if (given_ >> place & 1) {
      call_.operands[place] = broadcast_to(batch_, operands_[place], parameter.axes.size());
    } else if (!parameter.name.empty() && parameter.presence == Presence::kRequired) {
      refuse(parameter.name, "is missing");
    }
  }
  if (known_letters_ >> ('N' - 'A') & 1 && !call_.length('N')) refuse("N", "is 0");
  if (known_letters_ >> ('K' - 'A') & 1 && call_.length('K') != 1 << (call_.length('D') - 1)) {
    refuse("K", "is not the size of a quaternion");
  }
  if (!has_output_) return;
  call_.float64 = real_ == Element::kFloat64, call_.int64 = index_ == Element::kInt64;
  call_.items = batch_.size();
  call_.last_axis = batch_.rank ? batch_.lengths[batch_.rank - 1] : 1;
  call_.threads = std::move(threads);
  signature_->run(call_);
}

}  // namespace quatjax
