// The frames of an XTC file. All numbers are big-endian, and 4 bytes long unless it says otherwise.
//
//   magic number, atoms, step, time, box (9 floats), atoms again
//   up to 9 atoms:  their coordinates as floats
//   more:           precision, least integer coordinates (3), greatest (3), bits of a small step,
//                   number of bytes (8 bytes long under the magic number 2023), the bytes, padding
#include "formats/xtc.h"

#include <algorithm>
#include <cmath>
#include <optional>

#include "formats/file.h"
#include "formats/xtc_stream.h"

namespace quatjax {
namespace {

constexpr int32_t kMagic = 1995, kMagicWithLongCount = 2023;
constexpr int kMostPlainAtoms = 9, kPlainHeader = 56, kLongestHeader = 96;
constexpr float kAngstromsPerNanometre = 10;

struct Header {
  float time, box[9];
  int64_t data_offset, data_bytes;
  XtcGrid grid;

  int64_t end() const { return data_offset + (data_bytes + 3) / 4 * 4; }
};

std::optional<Header> read_header(const XtcFile& xtc, int64_t offset) {
  uint8_t bytes[kLongestHeader] = {};
  const int64_t present = std::min<int64_t>(kLongestHeader, xtc.size - offset);
  if (present < kPlainHeader || !read_at(xtc.file, offset, present, bytes)) return {};
  auto integer = [&](int word) { return load_big_endian<int32_t>(bytes + 4 * word); };
  auto real = [&](int word) { return load_big_endian<float>(bytes + 4 * word); };
  const bool long_count = integer(0) == kMagicWithLongCount;
  if (integer(0) != kMagic && !long_count) return {};
  if (integer(1) != xtc.atoms || integer(13) != xtc.atoms) return {};

  Header header = {real(3), {}, offset + kPlainHeader, 12 * xtc.atoms, {}};
  for (int i = 0; i < 9; ++i) header.box[i] = kAngstromsPerNanometre * real(4 + i);
  if (xtc.atoms > kMostPlainAtoms) {
    header.grid.precision = real(14);
    for (int i = 0; i < 3; ++i) {
      header.grid.least[i] = integer(15 + i), header.grid.greatest[i] = integer(18 + i);
    }
    header.grid.step_bits = integer(21);
    header.data_offset = offset + (long_count ? 96 : 92);
    header.data_bytes = long_count ? load_big_endian<int64_t>(bytes + 88) : uint32_t(integer(22));
    // An atom takes from 2 to 102 bits.
    if (header.data_bytes < xtc.atoms / 4 || header.data_bytes > 13 * xtc.atoms) return {};
  }
  if (header.end() > xtc.size) return {};
  return header;
}

}  // namespace

int64_t XtcFile::list_frames(int64_t most, int64_t* offsets, float* times) const {
  for (int64_t frame = 0; frame < most; ++frame) {
    const std::optional<Header> header = read_header(*this, offsets[frame]);
    if (!header) return frame;
    offsets[frame + 1] = header->end(), times[frame] = header->time;
  }
  return most;
}

bool XtcFile::read(int64_t offset, const int64_t* wanted, int64_t count, float* xyz, float* box) const {
  const std::optional<Header> header = read_header(*this, offset);
  if (!header) return false;
  std::copy_n(header->box, 9, box);
  if (atoms <= kMostPlainAtoms) {
    uint8_t bytes[12 * kMostPlainAtoms];
    if (!read_at(file, header->data_offset, header->data_bytes, bytes)) return false;
    for (int64_t i = 0; i < 3 * count; ++i) {
      const uint8_t* number = bytes + 12 * wanted[i / 3] + 4 * (i % 3);
      xyz[i] = kAngstromsPerNanometre * load_big_endian<float>(number);
    }
    return true;
  }
  if (!header->grid.is_valid()) return false;

  // Skipping the last few atoms saves little, and only the stream's end shows all damage.
  const int64_t needed = wanted[count - 1] + 1;
  const int64_t stop = needed > atoms - atoms / 16 ? atoms : needed;
  // The atoms before `stop` mostly lie within their share of the bytes, and a half more.
  const int64_t likely = 1.5 * header->data_bytes * stop / atoms + 256;
  for (int64_t size = std::min(likely, header->data_bytes);; size = header->data_bytes) {
    uint8_t* bytes = scratch_bytes(size + kXtcPadding);
    if (!read_at(file, header->data_offset, size, bytes)) return false;
    const XtcStream stream = {bytes, size, atoms, header->grid};
    if (stream.decode(stop, wanted, count, kAngstromsPerNanometre, xyz)) return true;
    if (size == header->data_bytes) return false;
  }
}

}  // namespace quatjax
