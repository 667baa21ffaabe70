// The compressed coordinates of one XTC frame.
#pragma once

#include <cstdint>

namespace quatjax {

// Coordinates are integers on a grid with `precision` points to the nanometre.
struct XtcGrid {
  float precision;
  int32_t least[3], greatest[3];
  int32_t step_bits;  // at the start of the stream

  bool is_valid() const;
};

// The decoder may look at this many bytes beyond the stream, whatever they hold.
constexpr int64_t kXtcPadding = 160;

struct XtcStream {
  const uint8_t* bytes;
  int64_t size, atoms;
  XtcGrid grid;

  // Goes through the first `stop` atoms, and writes the `wanted` ones, which ascend, multiplied by
  // `unit`. Returns false if the stream ends early or contradicts itself.
  bool decode(int64_t stop, const int64_t* wanted, int64_t count, float unit, float* xyz) const;
};

}  // namespace quatjax
