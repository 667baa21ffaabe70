// GROMACS's compressed trajectories.
#pragma once

#include <cstdint>

namespace quatjax {

struct XtcFile {
  int file;
  int64_t size, atoms;

  // Lists up to `most` whole frames from `offsets[0]` on, and returns their number. Each frame's
  // end goes into the next entry of `offsets`. It stops at the first thing that is no whole frame.
  int64_t list_frames(int64_t most, int64_t* offsets, float* times) const;

  // Writes the box and the positions of the `wanted` atoms, which ascend, in ångström. Returns
  // false if the frame is damaged or cut short.
  bool read(int64_t offset, const int64_t* wanted, int64_t count, float* xyz, float* box) const;
};

}  // namespace quatjax
