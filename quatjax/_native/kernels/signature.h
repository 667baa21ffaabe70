// The interface of a kernel: its operands, options and results, by name.
//
// _kernels/signature.py explains the letters of the axes. The build writes the signatures themselves
// from the kernels in Python, as "signatures.h".
#pragma once

#include <stdexcept>
#include <string_view>

namespace quatjax {

struct Call;
struct Program;

constexpr int kMostOperands = 21, kMostOptions = 5, kMostResults = 17;

// A call is in float64 if any kReal operand is. A kParameter follows the others.
enum class Kind { kReal, kParameter, kBool, kIndex };
enum class Presence { kRequired, kOptional, kOneIfAbsent };

struct Parameter {
  std::string_view name, axes = "", other_axes = "";
  Kind kind = Kind::kReal;
  Presence presence = Presence::kRequired;
  int like = -1;  // the operand whose form it has
};

// The place of `name` in a list, or -1.
template <int Size>
constexpr int place_of(std::string_view name, const Parameter (&list)[Size]) {
  for (int i = 0; i < Size && !list[i].name.empty(); ++i) {
    if (list[i].name == name) return i;
  }
  return -1;
}

struct Signature {
  std::string_view name;
  void (*run)(const Call&);
  Parameter operands[kMostOperands], options[kMostOptions], results[kMostResults];
  // Of a generated kernel, in float32 and in float64. An empty one ends each list.
  const Program* programs[2];
  bool takes_whole_batch;
  // For a ragged batch: the kernel that takes each segment as an item, and the result whose
  // padding is not 0, with the operand that it copies.
  const Signature* even;
  int padded_result, padding;
  int effort;  // how many times longer it takes than to read its operands

  // Kernels use these in constant expressions, so a wrong name does not compile.
  constexpr int operand(std::string_view name) const { return known(place_of(name, operands)); }
  constexpr int option(std::string_view name) const { return known(place_of(name, options)); }
  constexpr int result(std::string_view name) const { return known(place_of(name, results)); }

  static constexpr int known(int place) {
    return place >= 0 ? place : throw std::logic_error("the signature has no such name");
  }
};

// Any generated kernel. It reads operands of any layout and precision.
void run_program(const Call& call);
// Any kernel for a ragged batch.
void run_in_segments(const Call& call);
// A tuned kernel, whose operands are made dense and of its precision, a few items at a time.
void run_on_dense_copies(const Call& call);

}  // namespace quatjax
