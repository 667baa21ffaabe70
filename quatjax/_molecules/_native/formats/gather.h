// Reads the same 4-byte words from each frame of an uncompressed file, such as DCD or TRR.
#pragma once

#include <cstdint>
#include <vector>

namespace quatjax {

class Gather {
 public:
  // `places` are byte offsets within a frame, in any order.
  Gather(const int64_t* places, int64_t count);

  // Whether the file holds all of the frame's words.
  bool read(int file, int64_t frame_offset, uint8_t* out) const;

  int64_t bytes_read() const { return bytes_; }

 private:
  struct Span {
    int64_t begin, end, in_buffer;
  };

  std::vector<Span> spans_;
  std::vector<int64_t> sources_;  // of each word, in the buffer
  int64_t bytes_ = 0;
};

}  // namespace quatjax
