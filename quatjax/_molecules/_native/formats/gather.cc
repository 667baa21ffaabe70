#include "formats/gather.h"

#include <algorithm>
#include <stdexcept>

#include "formats/file.h"

namespace quatjax {

Gather::Gather(const int64_t* places, int64_t count) : sources_(count) {
  if (!count) return;
  const auto [first, last] = std::minmax_element(places, places + count);
  if (*first < 0 || *last >> 40) throw std::invalid_argument("a word lies outside any frame");

  // Copying a page that is not needed takes about as long as a further system call.
  constexpr int kPage = 4096;
  std::vector<Span> pages(*last / kPage + 1, Span{INT64_MAX, 0, 0});
  for (int64_t i = 0; i < count; ++i) {
    Span& page = pages[places[i] / kPage];
    page.begin = std::min(page.begin, places[i]), page.end = std::max(page.end, places[i] + 4);
  }
  for (Span& page : pages) {
    if (!page.end) continue;
    if (spans_.empty() || page.begin > spans_.back().end + kPage) {
      spans_.push_back({page.begin, page.end, bytes_});
    }
    Span& span = spans_.back();
    span.end = page.end;
    page.in_buffer = span.in_buffer + (page.begin - span.begin);
    bytes_ = span.in_buffer + (span.end - span.begin);
  }
  for (int64_t i = 0; i < count; ++i) {
    const Span& page = pages[places[i] / kPage];
    sources_[i] = page.in_buffer + (places[i] - page.begin);
  }
}

bool Gather::read(int file, int64_t frame_offset, uint8_t* out) const {
  uint8_t* buffer = scratch_bytes(bytes_);
  for (const Span& span : spans_) {
    const int64_t size = span.end - span.begin;
    if (!read_at(file, frame_offset + span.begin, size, buffer + span.in_buffer)) return false;
  }
  for (const int64_t source : sources_) {
    std::memcpy(out, buffer + source, 4);
    out += 4;
  }
  return true;
}

}  // namespace quatjax
