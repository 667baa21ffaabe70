// Moves numbers between arrays of any strides and a program's slots and rows.
#pragma once

#include "kernels/call.h"
#include "kernels/program_stages.h"
#include "simd/units.h"

namespace quatjax {

// The numbers of one point of an array, or else of one item.
struct Numbers {
  static constexpr int kMost = 25;
  Element element;
  int count = 1;
  bool are_adjacent = true;
  int64_t offsets[kMost];  // in bytes

  Numbers() = default;
  Numbers(const ItemLayout& layout, int first_axis) : element(layout.element) {
    offsets[0] = 0;
    for (int axis = layout.rank - 1; axis >= first_axis; count *= layout.lengths[axis--]) {
      are_adjacent &= layout.strides[axis] == count * bytes_of(element);
      for (int i = count; i < count * layout.lengths[axis]; ++i) {
        offsets[i] = offsets[i - count] + layout.strides[axis];
      }
    }
  }
};

// Where each lane's numbers lie for the first vector of a row. Spare lanes repeat the last one.
template <class T>
struct Cursor {
  static constexpr int64_t kUneven = INT64_MIN;
  char* lanes[kLanes<T>];
  int64_t between_lanes, between_vectors;

  QJ_INLINE Cursor(const void* first, int64_t apart, int64_t used, int64_t between_vectors)
      : between_lanes(used >= kLanes<T>     ? apart
                      : used == 1 || !apart ? 0
                                            : kUneven),
        between_vectors(between_vectors) {
    char* const start = static_cast<char*>(const_cast<void*>(first));
    QJ_UNROLL for (int i = 0; i < kLanes<T>; ++i) lanes[i] = start + std::min<int64_t>(i, used - 1) * apart;
  }

  // One item in each lane, from its point `point` on.
  static QJ_INLINE Cursor across(const Operand& operand, int64_t item, int64_t used, int64_t point,
                                 int64_t between_points) {
    const int64_t skipped = point * between_points;
    if (operand.evenly_apart(operand.stride()))
      return {operand.item<char>(item) + skipped, operand.stride(), used, between_points};
    Cursor cursor(between_points);
    return operand.find_items<kLanes<T>>(item, used, skipped, cursor.lanes), cursor;
  }

 private:
  explicit Cursor(int64_t between_vectors) : between_lanes(kUneven), between_vectors(between_vectors) {}
};

template <class T>
class Memory {
  using V = Wide<T>;
  using U = Units<T>;
  static constexpr int kWidth = kLanes<T>;

 public:
  // Fills `count` vectors of a row for each number. A boolean becomes 0 or 1.
  __attribute__((noinline)) static void load(const Numbers& numbers, const Cursor<T>& from, int64_t count,
                                             V* const* rows) {
    if (numbers.element == Element::kBool) return load_as<uint8_t>(numbers, from, count, rows);
    if (bytes_of(numbers.element) != sizeof(T)) {
      return load_as<std::conditional_t<sizeof(T) == 4, double, float>>(numbers, from, count, rows);
    }
    const bool is_direct = !from.between_lanes || from.between_lanes == sizeof(T);
    if (is_direct || !numbers.are_adjacent || !by_units<true>(numbers.count, from, count, rows)) {
      load_as<T>(numbers, from, count, rows);
    }
  }

  // Into a dense result.
  __attribute__((noinline)) static void store(int size, const Cursor<T>& to, int64_t count, V* const* rows) {
    if (size == 1 && to.between_lanes == sizeof(T)) {
      for (int64_t k = 0; k < count; ++k) std::memcpy(*to.lanes + k * to.between_vectors, *rows + k, sizeof(V));
    } else if (!to.between_lanes || !by_units<false>(size, to, count, rows)) {
      store_each<T>(size, to, count, rows);
    }
  }

  template <class Stored>
  static void store_each(int size, const Cursor<T>& to, int64_t count, V* const* rows) {
    for (int lane = to.between_lanes ? kWidth - 1 : 0; lane >= 0; --lane) {
      for (int64_t k = 0; k < count; ++k) {
        Stored* out = reinterpret_cast<Stored*>(to.lanes[lane] + k * to.between_vectors);
        for (int i = 0; i < size; ++i) out[i] = Stored(rows[i][k][lane]);
      }
    }
  }

 private:
  template <class Stored>
  static QJ_INLINE T number_at(const char* p) {
    const Stored number = load_vector<Stored>(p);
    return sizeof(Stored) == 1 ? T(number != 0) : T(number);
  }

  template <class Stored>
  static QJ_INLINE V vector_at(const char* p) {
    V v;
    if constexpr (sizeof(Stored) == sizeof(T)) return load_vector<V>(p);
    QJ_UNROLL for (int lane = 0; lane < kWidth; ++lane) v[lane] = number_at<Stored>(p + lane * sizeof(Stored));
#if defined(__AVX512F__)
    if constexpr (sizeof(Stored) == 1 && sizeof(T) == 4) {
      const __m128i flags = load_vector<__m128i>(p);
      return _mm512_maskz_mov_ps(_mm_test_epi8_mask(flags, flags), _mm512_set1_ps(1));
    }
#endif
    return v;
  }

  template <class Stored>
  static QJ_INLINE void load_as(const Numbers& numbers, const Cursor<T>& from, int64_t count, V* const* rows) {
    const int64_t step = from.between_vectors;
    for (int i = 0; i < numbers.count; ++i) {
      V* const row = rows[i];
      const char* const first = from.lanes[0] + numbers.offsets[i];
      if (!from.between_lanes) {
        for (int64_t k = 0; k < count; ++k) row[k] = number_at<Stored>(first + k * step) - V{};
      } else if (from.between_lanes == sizeof(Stored)) {
        for (int64_t k = 0; k < count; ++k) row[k] = vector_at<Stored>(first + k * step);
      } else {
        for (int64_t k = 0, at = numbers.offsets[i]; k < count; ++k, at += step) {
          T* const out = reinterpret_cast<T*>(row + k);
          QJ_UNROLL for (int lane = 0; lane < kWidth; ++lane) out[lane] = number_at<Stored>(from.lanes[lane] + at);
        }
      }
    }
  }

  // `Count` adjacent numbers of each lane, for `count` vectors.
  template <bool Loads, int Count = U::kSize>
  static QJ_INLINE void move_units(const Cursor<T>& cursor, int64_t at, int64_t count, V* const* given_rows) {
    V* rows[Count];
    QJ_UNROLL for (int i = 0; i < Count; ++i) rows[i] = given_rows[i];
    for (int64_t k = 0, step = cursor.between_vectors; k < count; ++k, at += step) {
      V unit[U::kSize] = {};
      if constexpr (Loads) U::template load<Count>(cursor.lanes, at, unit);
      QJ_UNROLL for (int i = 0; i < Count; ++i) Loads ? rows[i][k] = unit[i] : unit[i] = rows[i][k];
      if constexpr (!Loads) U::template store<Count>(cursor.lanes, at, unit);
    }
  }

  // For adjacent numbers. Returns false, and does nothing, if a lane has too few of them.
  template <bool Loads>
  static QJ_INLINE bool by_units(int size, const Cursor<T>& cursor, int64_t count, V* const* rows) {
    // Points that are shorter than a unit and lie end to end are taken as one long point.
    V* joined[kTile * U::kSize];
    if (size < U::kSize && cursor.between_vectors == int64_t(size * sizeof(T)) && count <= kTile) {
      for (int64_t k = 0; k < count; ++k) {
        for (int i = 0; i < size; ++i) joined[k * size + i] = rows[i] + k;
      }
      size *= count, count = 1, rows = joined;
    }
    if (size == 1) return false;
    if constexpr (U::kSize == 4) {
      if (size == 2) return move_units<Loads, 2>(cursor, 0, count, rows), true;
      if (size == 3) return move_units<Loads, 3>(cursor, 0, count, rows), true;
    }
    // The last unit may overlap the one before it.
    for (int next = 0; next < size; next += U::kSize) {
      const int start = std::min(next, size - U::kSize);
      move_units<Loads>(cursor, start * sizeof(T), count, rows + start);
    }
    return true;
  }
};

// Fetches the next block's memory a little at a time, so that it arrives during the arithmetic.
class Prefetcher {
 public:
  // Unless the number of `turns` is known, the last block tells into how many this one's work falls.
  void clear(int64_t turns = 0) {
    turns_ = turns ? turns : turns_taken_ ? turns_taken_ : 64;
    count_ = turns_taken_ = queued_bytes_ = 0;
    queued_.clear();
  }

  void add(const void* first, int64_t bytes) {
    if (count_ == kMost) return;
    const uintptr_t start = reinterpret_cast<uintptr_t>(first);
    streams_[count_++] = {start, start + bytes, uintptr_t(bytes / turns_ + 1), start};
  }

  // Many short runs are fetched one after the other.
  void queue(const void* first, int64_t bytes) {
    const uintptr_t start = reinterpret_cast<uintptr_t>(first);
    queued_.push_back({start & -64, start + bytes}), queued_bytes_ += bytes + 64;
  }

  QJ_INLINE void take_turn() {
    ++turns_taken_;
    if (!queued_.empty()) fetch_queued();
    for (int i = 0; i < count_; ++i) {
      uintptr_t at = streams_[i].next;
      const uintptr_t end = std::min(streams_[i].end, streams_[i].due += streams_[i].each_turn);
      for (; at < end; at += 64) __builtin_prefetch(reinterpret_cast<void*>(at), 0, 2);
      streams_[i].next = at;
    }
  }

 private:
  __attribute__((noinline)) void fetch_queued() {
    for (int64_t lines = 1 + queued_bytes_ / (64 * turns_); lines && !queued_.empty(); --lines) {
      auto& [next, end] = queued_.back();
      __builtin_prefetch(reinterpret_cast<void*>(next), 0, 2);
      if ((next += 64) >= end) queued_.pop_back();
    }
  }

  static constexpr int kMost = 12;
  struct {
    uintptr_t next, end, each_turn, due;
  } streams_[kMost];
  int count_ = 0;
  std::vector<std::pair<uintptr_t, uintptr_t>> queued_;
  int64_t turns_ = 0, turns_taken_ = 0, queued_bytes_ = 0;
};

}  // namespace quatjax
