#include "bindings/request.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace quatjax {
namespace {

bool is_dense(const Buffer& buffer) {
  if (!buffer.byte_strides || std::count(buffer.shape, buffer.shape + buffer.rank, 0)) return true;
  int64_t stride = bytes_of(buffer.element);
  for (int axis = buffer.rank - 1; axis >= 0; stride *= buffer.shape[axis--]) {
    if (buffer.shape[axis] > 1 && buffer.byte_strides[axis] != stride) return false;
  }
  return reinterpret_cast<uintptr_t>(buffer.data) % bytes_of(buffer.element) == 0;
}

// Whether its last axes have the lengths that the digits ask for.
bool suits(std::string_view axes, const Buffer& buffer) {
  int axis = buffer.rank - int(axes.size());
  for (const char letter : axes) {
    if (axis < 0 || (letter < 'A' && buffer.shape[axis] != letter - '0')) return false;
    ++axis;
  }
  return true;
}

bool is_of_kind(Element element, Kind kind) {
  if (kind == Kind::kBool) return element == Element::kBool;
  if (kind == Kind::kIndex) return element == Element::kInt64 || element == Element::kInt32;
  return element == Element::kFloat32 || element == Element::kFloat64;
}

template <class T>
bool are_ordinary_weights(const void* data, int64_t count) {
  const T* weights = static_cast<const T*>(data);
  bool are_ordinary = true;
  for (int64_t i = 0; i < count; ++i)
    are_ordinary &= (weights[i] == 0) | ((weights[i] > T(1e-6)) & (weights[i] < T(1e6)));
  return are_ordinary;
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
  ItemLayout layout = {buffer.element, item_rank, {}, {}};
  uintptr_t address_bits = reinterpret_cast<uintptr_t>(buffer.data);
  for (int axis = buffer.rank - 1; axis >= 0; dense_stride *= buffer.shape[axis--]) {
    const int64_t stride = buffer.byte_strides ? buffer.byte_strides[axis] : dense_stride;
    if (buffer.shape[axis] > 1) address_bits |= stride;
    if (axis >= rank) {
      layout.lengths[axis - rank] = buffer.shape[axis], layout.strides[axis - rank] = stride;
    } else if (buffer.shape[axis] != 1) {
      strides[batch.rank - rank + axis] = stride;
    }
  }
  // An empty array may have no address, and is still not left out.
  Operand operand(buffer.data ? buffer.data : "", batch.lengths, strides, batch.rank);
  operand.layout = layout, operand.is_aligned = address_bits % bytes_of(buffer.element) == 0;
  return operand;
}

}  // namespace

int64_t Shape::size() const {
  int64_t size = 1;
  for (int axis = 0; axis < rank; ++axis) size *= lengths[axis];
  return size;
}

Request::Request(std::string_view kernel) {
  for (const Signature* signature : kSignatures) {
    if (signature->name != kernel) continue;
    signature_ = signature;
    break;
  }
  if (!signature_) throw std::invalid_argument("there is no kernel " + std::string(kernel));
  call_.signature = signature_;
}

void Request::refuse(std::string_view name, const std::string& fault) const {
  throw std::invalid_argument(std::string(signature_->name) + ": " + std::string(name) + " " + fault);
}

template <int Size>
int Request::find(std::string_view name, const Parameter (&list)[Size]) const {
  const int place = place_of(name, list);
  if (place < 0) refuse(name, "is not in the signature");
  return place;
}

void Request::set_option(std::string_view name, int64_t value) {
  call_.options[find(name, signature_->options)] = value;
}

std::string_view Request::axes_of(const Parameter& parameter, int operand) const {
  return operand >= 0 && form_of(operand) == 2 ? parameter.other_axes : parameter.axes;
}

void Request::add_operand(std::string_view name, const Buffer& buffer) {
  const int place = find(name, signature_->operands);
  const Parameter& parameter = signature_->operands[place];
  if (!is_of_kind(buffer.element, parameter.kind)) refuse(name, "has the wrong type");
  if (form_of(place)) refuse(name, "is given twice");
  call_.float64 |= buffer.element == Element::kFloat64 && parameter.kind == Kind::kReal;
  call_.int64 |= buffer.element == Element::kInt64;
  const uint64_t form = parameter.other_axes.empty() || suits(parameter.axes, buffer) ? 1 : 2;
  call_.forms |= form << 2 * place;
  const std::string_view axes = axes_of(parameter, place);
  match_item_axes(name, axes, buffer);
  broadcast_batch(name, buffer.rank - int(axes.size()), buffer);
  operands_[place] = buffer;
}

void Request::match_item_axes(std::string_view name, std::string_view axes, const Buffer& buffer) {
  int axis = buffer.rank - int(axes.size());
  if (axis < 0 || axis > kMostAxes - 4) refuse(name, "has the wrong number of axes");
  int64_t numbers = 1;
  for (const char letter : axes) {
    const int64_t length = buffer.shape[axis++];
    if (letter >= 'A' && !(known_letters_ >> (letter - 'A') & 1)) {
      known_letters_ |= 1 << (letter - 'A'), call_.lengths[letter - 'A'] = length;
    }
    if (length != (letter >= 'A' ? call_.length(letter) : letter - '0') ||
        (letter == 'D' && (length < 2 || length > 4))) {
      refuse(name, "has a wrong length for the axis " + std::string(1, letter));
    }
    numbers *= length;
  }
  numbers_per_item_ += numbers;
}

void Request::broadcast_batch(std::string_view name, int rank, const Buffer& buffer) {
  if (rank > batch_.rank) {
    std::copy_backward(batch_.lengths, batch_.lengths + batch_.rank, batch_.lengths + rank);
    std::fill_n(batch_.lengths, rank - batch_.rank, 1);
    batch_.rank = rank;
  }
  for (int axis = 0; axis < rank; ++axis) {
    int64_t& length = batch_.lengths[batch_.rank - rank + axis];
    if (length == 1) length = buffer.shape[axis];
    if (buffer.shape[axis] != 1 && buffer.shape[axis] != length) {
      refuse(name, "does not broadcast with the other operands");
    }
  }
}

int Request::place_of_result(std::string_view name) const { return find(name, signature_->results); }

Shape Request::result_shape(int place) const {
  Shape shape;
  shape.rank = batch_.rank;
  std::copy_n(batch_.lengths, batch_.rank, shape.lengths);
  auto append = [&](int64_t length) { shape.lengths[shape.rank++] = length; };
  const Parameter& result = signature_->results[place];
  if (result.like >= 0 && !form_of(result.like)) refuse(result.name, "is of an operand that is left out");
  for (const char letter : axes_of(result, result.like)) {
    if (letter == 'K') {
      append(int64_t{1} << (call_.length('D') - 1));
      continue;
    }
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
  if (signature_->results[place].kind == Kind::kBool) return Element::kBool;
  return call_.float64 ? Element::kFloat64 : Element::kFloat32;
}

double Request::work() const {
  // An item's solve takes about as long as reading this many numbers.
  constexpr int kSolve = 100;
  const int restarts = place_of("restarts", signature_->options);
  // Each restart is a descent of several steps.
  const double passes = signature_->effort + (restarts < 0 ? 0 : 10.0 * call_.options[restarts]);
  return double(batch_.size()) * (numbers_per_item_ + kSolve) * passes;
}

void Request::add_result(std::string_view name, const Buffer& buffer) {
  const Shape shape = result_shape(name);
  if (buffer.element != result_element(name)) refuse(name, "has the wrong type");
  if (!std::equal(shape.lengths, shape.lengths + shape.rank, buffer.shape, buffer.shape + buffer.rank)) {
    refuse(name, "has the wrong shape");
  }
  if (!is_dense(buffer)) refuse(name, "is not contiguous");
  add_fresh_result(place_of_result(name), buffer.data, shape);
  ask_for_huge_pages(buffer.data, shape.size() * bytes_of(buffer.element));
}

void Request::add_fresh_result(int place, void* data, const Shape& shape) {
  call_.results[place] = data;
  int64_t& bytes = call_.result_bytes[place] = bytes_of(result_element(place));
  for (int axis = batch_.rank; axis < shape.rank; ++axis) bytes *= shape.lengths[axis];
  has_output_ |= shape.size() > 0;
}

bool Request::is_ordinary() const {
  if (!batch_.size() || (known_letters_ >> ('N' - 'A') & 1 && !call_.length('N'))) return false;
  const int place = place_of("weights", signature_->operands);
  if (place < 0 || !form_of(place)) return true;
  const Buffer& weights = operands_[place];
  // Beside many weights the checks in Python take no time, and may leave them to the kernel.
  int64_t count = 1;
  for (int axis = 0; axis < weights.rank; ++axis) count *= weights.shape[axis];
  if (count > 1 << 14 || !is_dense(weights)) return false;
  return (weights.element == Element::kFloat32 ? are_ordinary_weights<float>
                                               : are_ordinary_weights<double>)(weights.data, count);
}

void Request::require_complete() const {
  for (int place = 0; place < kMostOperands && !signature_->operands[place].name.empty(); ++place) {
    const Parameter& parameter = signature_->operands[place];
    if (!form_of(place) && parameter.presence == Presence::kRequired) refuse(parameter.name, "is missing");
    if (form_of(place) && parameter.like >= 0 && form_of(place) != form_of(parameter.like)) {
      refuse(parameter.name, "has another form than its operand");
    }
  }
  if (known_letters_ >> ('K' - 'A') & 1 && call_.length('K') != 1 << (call_.length('D') - 1)) {
    refuse("K", "is not the size of a quaternion");
  }
  // A generated kernel, or one for a ragged batch, knows what to make of no points.
  const bool needs_points = !*signature_->programs && !signature_->even && has_output_;
  if (needs_points && known_letters_ >> ('N' - 'A') & 1 && !call_.length('N')) refuse("N", "is 0");
}

void Request::run(Threads threads) {
  require_complete();
  if (!has_output_) return;
  bool are_dense = true;
  for (int place = 0; call_.forms >> 2 * place; ++place) {
    if (!form_of(place)) continue;
    call_.operands[place] = broadcast_to(batch_, operands_[place], axes_of(signature_->operands[place], place).size());
    are_dense &= call_.is_dense(place);
  }
  call_.items = batch_.size();
  call_.last_axis = batch_.rank ? batch_.lengths[batch_.rank - 1] : 1;
  call_.threads = std::move(threads);
  are_dense || *signature_->programs ? signature_->run(call_) : run_on_dense_copies(call_);
}

}  // namespace quatjax
