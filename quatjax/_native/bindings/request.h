// The one way into the kernels. It takes arrays by name, checks them against the kernel's
// signature, and broadcasts them. Whatever does not fit throws std::invalid_argument.
#pragma once

#include <string>

#include "kernels/call.h"

namespace quatjax {

// NumPy's limit, and room for an item's axes.
constexpr int kMostAxes = 68;

struct Shape {
  int rank = 0;
  int64_t lengths[kMostAxes];

  int64_t size() const;
};

class Request {
 public:
  explicit Request(std::string_view kernel);

  void set_option(std::string_view name, int64_t value);
  // All operands come before any result.
  void add_operand(std::string_view name, const Buffer& buffer);
  void add_result(std::string_view name, const Buffer& buffer);

  int place_of_result(std::string_view name) const;
  Shape result_shape(int place) const;
  Shape result_shape(std::string_view name) const { return result_shape(place_of_result(name)); }
  Element result_element(int place) const;
  Element result_element(std::string_view name) const { return result_element(place_of_result(name)); }
  // For a result that was made from those two, and so needs no check.
  void add_fresh_result(int place, void* data, const Shape& shape);
  // The numbers that the kernel reads, counting a shared operand once for each item.
  double work() const;

  // Whether no axis is empty, and the weights are ordinary numbers: 0, or not far from 1.
  bool is_ordinary() const;

  void run(Threads threads);

 private:
  [[noreturn]] void refuse(std::string_view name, const std::string& fault) const;
  template <int Size>
  int find(std::string_view name, const Parameter (&list)[Size]) const;
  int form_of(int operand) const { return call_.forms >> 2 * operand & 3; }
  std::string_view axes_of(const Parameter& parameter, int operand) const;
  void match_item_axes(std::string_view name, std::string_view axes, const Buffer& buffer);
  void broadcast_batch(std::string_view name, int rank, const Buffer& buffer);
  void require_complete() const;

  const Signature* signature_ = nullptr;
  Call call_;
  Shape batch_;
  Buffer operands_[kMostOperands];
  unsigned known_letters_ = 0;
  int64_t numbers_per_item_ = 0;
  bool has_output_ = false;
};

}  // namespace quatjax
