// The stream is a series of groups, with the most significant bit of each byte first:
//
//   one atom's position in the grid
//   a flag; if set, five bits: 3 * (number of steps from now on) + (0, 1 or 2)
//   that many steps, each from the atom before; the first two atoms of a group change places
//
// The 0, 1 or 2 takes a bit from the steps of later groups, leaves them, or gives them one more.
// Since every group starts afresh, one that holds no wanted atom is skipped without arithmetic.
#include "formats/xtc_stream.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>

#include "formats/file.h"

namespace quatjax {
namespace {

using Point = std::array<int64_t, 3>;
using Wide = unsigned __int128;

// The values that each axis of a step can take, for steps of 9 bits and up. They are about the
// cube roots of the powers of 2, and the format fixes them with their irregularities.
constexpr int kFewestStepBits = 9;
constexpr uint32_t kStepRanges[] = {
    8,       10,      12,      16,      20,      25,      32,       40,       50,      64,      80,
    101,     128,     161,     203,     256,     322,     406,      512,      645,     812,     1024,
    1290,    1625,    2048,    2580,    3250,    4096,    5060,     6501,     8192,    10321,   13003,
    16384,   20642,   26007,   32768,   41285,   52015,   65536,    82570,    104031,  131072,  165140,
    208063,  262144,  330280,  416127,  524287,  660561,  832255,   1048576,  1321122, 1664510, 2097152,
    2642245, 3329021, 4194304, 5284491, 6658042, 8388607, 10568983, 13316085, 16777216};
constexpr int kStepSizes = std::size(kStepRanges);

constexpr int bit_length(Wide number) {
  int bits = 0;
  for (; number; number >>= 1) ++bits;
  return bits;
}

// The 57 or more bits from `position` on, at the top of a word.
uint64_t peek(const uint8_t* bytes, int64_t position) {
  return load_big_endian<uint64_t>(bytes + (position >> 3)) << (position & 7);
}

// Three integers as the digits of one number, x the most significant. That number is stored with
// its lowest byte first, and its last byte has only the bits that are left.
class PackedTriple {
 public:
  constexpr PackedTriple() = default;
  constexpr PackedTriple(int bits, uint64_t y_range, uint64_t z_range)
      : bits_(bits),
        whole_bits_((bits - 1) / 8 * 8),
        ranges_{y_range, z_range},
        inverses_{UINT64_MAX / y_range + 1, UINT64_MAX / z_range + 1},
        // Within this limit, a product with the inverse gives the exact quotient.
        fits_a_word_(bits <= 56 && bits + bit_length(y_range | z_range) <= 64 && y_range > 1 && z_range > 1) {}

  __attribute__((always_inline)) Point read(const uint8_t* bytes, int64_t position) const {
    if (__builtin_expect(!fits_a_word_, false)) return read_wide(bytes, position);
    const uint64_t word = peek(bytes, position);
    const uint64_t low = __builtin_bswap64(word) & ((uint64_t(1) << whole_bits_) - 1);
    const uint64_t number = low | word << whole_bits_ >> (64 - bits_ + whole_bits_) << whole_bits_;
    const uint64_t xy = Wide(number) * inverses_[1] >> 64, x = Wide(xy) * inverses_[0] >> 64;
    return {int64_t(x), int64_t(xy - x * ranges_[0]), int64_t(number - xy * ranges_[1])};
  }

 private:
  __attribute__((noinline)) Point read_wide(const uint8_t* bytes, int64_t position) const {
    Wide number = 0;
    for (int done = 0; done < bits_; done += 8) {
      number |= Wide(peek(bytes, position + done) >> (64 - std::min(8, bits_ - done))) << done;
    }
    const Wide xy = number / ranges_[1];
    return {int64_t(xy / ranges_[0]), int64_t(xy % ranges_[0]), int64_t(number % ranges_[1])};
  }

  int bits_ = 0, whole_bits_ = 0;
  uint64_t ranges_[2] = {}, inverses_[2] = {};
  bool fits_a_word_ = false;
};

constexpr std::array<PackedTriple, kStepSizes> kSteps = [] {
  std::array<PackedTriple, kStepSizes> steps = {};
  for (int i = 0; i < kStepSizes; ++i) {
    steps[i] = PackedTriple(kFewestStepBits + i, kStepRanges[i], kStepRanges[i]);
  }
  return steps;
}();

// The position that starts a group, counted from the grid's least corner.
class GridPosition {
 public:
  explicit GridPosition(const XtcGrid& grid) {
    for (int i = 0; i < 3; ++i) {
      ranges_[i] = int64_t(grid.greatest[i]) - grid.least[i] + 1;
      axis_bits_[i] = std::min(32, bit_length(ranges_[i]));
    }
    // A grid too fine for a packed triple stores each axis by itself.
    by_axis_ = (ranges_[0] | ranges_[1] | ranges_[2]) >> 24;
    bits = by_axis_ ? axis_bits_[0] + axis_bits_[1] + axis_bits_[2]
                    : bit_length(Wide(ranges_[0] * ranges_[1]) * ranges_[2]);
    if (!by_axis_) packed_ = PackedTriple(bits, ranges_[1], ranges_[2]);
  }

  __attribute__((always_inline)) Point read(const uint8_t* bytes, int64_t position) const {
    if (__builtin_expect(!by_axis_, true)) return packed_.read(bytes, position);
    Point point;
    for (int i = 0; i < 3; position += axis_bits_[i++]) {
      point[i] = peek(bytes, position) >> (64 - axis_bits_[i]);
    }
    return point;
  }

  bool holds(const Point& point) const {
    return (uint64_t(point[0]) < ranges_[0]) & (uint64_t(point[1]) < ranges_[1]) & (uint64_t(point[2]) < ranges_[2]);
  }

  int bits;

 private:
  uint64_t ranges_[3];
  int axis_bits_[3];
  bool by_axis_;
  PackedTriple packed_;
};

}  // namespace

bool XtcGrid::is_valid() const {
  const bool ordered = least[0] <= greatest[0] && least[1] <= greatest[1] && least[2] <= greatest[2];
  return ordered && precision > 0 && std::isfinite(precision) && 0 <= step_bits && step_bits < 128;
}

bool XtcStream::decode(int64_t stop, const int64_t* wanted, int64_t count, float unit, float* xyz) const {
  const GridPosition start(grid);
  const float spacing = 1.0 / grid.precision;
  const int64_t* const end_of_wanted = wanted + count;
  int64_t position = 0, next_wanted = *wanted, steps = 0, step_bits = grid.step_bits, atom = 0;
  while (atom < stop) {
    const int64_t group = position;
    // The flag is hard to predict, so nothing here branches on it.
    const uint64_t code = peek(bytes, position + start.bits) >> 58;
    const int64_t flagged = -int64_t(code >> 5), new_steps = (code & 31) * 11 >> 5;
    steps += (new_steps - steps) & flagged;
    const int64_t first_step = position + start.bits + 1 + (5 & flagged);
    position = first_step + steps * step_bits;
    const int64_t next_group = atom + 1 + steps;
    const uint64_t step_size = step_bits - kFewestStepBits;
    if (position > 8 * size || next_group > atoms || (step_size >= kStepSizes && steps)) {
      return false;
    }

    if (next_wanted < next_group) {
      Point points[11];
      const int64_t last = std::min(next_group, end_of_wanted[-1] + 1) - 1 - atom;
      points[steps > 0] = start.read(bytes, group);
      Point point = points[steps > 0];
      for (int64_t i = 0; i < steps && (i < last || !i); ++i) {
        const Point step = kSteps[step_size].read(bytes, first_step + i * step_bits);
        const int64_t middle = kStepRanges[step_size] / 2;
        point = {point[0] + step[0] - middle, point[1] + step[1] - middle, point[2] + step[2] - middle};
        points[i + (i > 0)] = point;
      }
      do {
        const Point& found = points[next_wanted - atom];
        if (!start.holds(found)) return false;
        for (int i = 0; i < 3; ++i) *xyz++ = float(found[i] + grid.least[i]) * spacing * unit;
        next_wanted = ++wanted < end_of_wanted ? *wanted : INT64_MAX;
      } while (next_wanted < next_group);
    }
    step_bits += (int64_t(code & 31) - 3 * new_steps - 1) & flagged;
    atom = next_group;
  }
  return stop < atoms || (position + 7) / 8 == size;
}

}  // namespace quatjax
