// A generated kernel: a list of steps, which _kernels/cpp/ writes and program.cc runs.
//
// A value of an item lives in a slot, and a value of a point in a row. Both are arrays of vectors.
#pragma once

#include <cstdint>

#include "kernels/signature.h"

namespace quatjax {

// The limits of one step or pass. Each generated file asserts them.
constexpr int kMostStepsInPass = 64, kMostVectors = 512, kMostTotals = 128;

enum class Action : uint8_t {
  kLoad,     // the operand `subject` into the outputs
  kStore,    // the inputs as the result `subject`
  kCompute,  // the stage `subject`. With a guard, only where that row is true for some point
  kSum,      // the same, but the outputs are slots, and get the sums over the points
  kLargest,  // the same, but they get the values at the point where the first is largest
  kPass,     // its body for each tile of points. There, inputs and outputs are rows
  kLoop,     // its body until the slot `guard` is true for every item, `subject` times at most
  kCopy,     // the inputs to the outputs
  kOption,   // the option `subject` into the output
  kLength,   // the number of points into the output
};

// A run of slots or rows in the program's `places`.
struct Span {
  uint32_t first, count;
};

struct Step {
  Action action;
  bool is_cached;  // whether a later pass reads its rows too
  int16_t guard;   // -1 for none
  int16_t body;    // so many of the following steps belong to it
  int32_t subject;
  uint32_t serves;   // a bit for each result that needs it
  uint64_t sources;  // a bit for each step of its pass whose rows it reads
  Span parameters, inputs, outputs;

  bool reduces() const { return action == Action::kSum || action == Action::kLargest; }
};

// The calls that a program is for.
struct Conditions {
  uint64_t forms, decided;    // as in `Call::forms`, and the bits of those that count
  int dimension;              // 0 for any
  int options[kMostOptions];  // -1 for any
};

struct Program {
  Conditions conditions;
  const Step* steps;
  const uint16_t* places;
  int step_count, slots, rows;

  const uint16_t* places_of(Span span) const { return places + span.first; }
};

}  // namespace quatjax
