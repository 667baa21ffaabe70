// One pass of a generated kernel over points: tile by tile it loads, computes, and sums or stores.
#pragma once

#include <memory>

#include "kernels/program.h"
#include "kernels/program_memory.h"

namespace quatjax {

// The points of one pass. Short items lie across the lanes, and a long item's points along them.
struct Strip {
  bool is_across;
  int64_t item, items;
  int64_t begin, end;
  // Where its vectors start in a cached row.
  int64_t cache_offset;
};

// A ragged batch is worked on in an order of its own. This finds an item's points and results.
struct Items {
  const Call& call;
  const int64_t* order;

  int64_t points_in(int64_t item) const { return call.points_in(order ? order[item] : item); }
  Operand result(int place, int64_t bytes, bool for_points) const {
    void* const data = call.results[place];
    if (!order) return Operand(data, bytes * (for_points ? call.length('N') : 1));
    return (for_points ? Operand(data, call.starts, bytes) : Operand(data, bytes)).in_order(order);
  }
};

template <class T>
class Pass {
  using V = Wide<T>;
  static constexpr int kWidth = kLanes<T>;

 public:
  // With `cached_vectors` of 0, each pass computes its rows anew.
  Pass(const Items& items, const Program& program, int64_t cached_vectors)
      : items_(items), call_(items.call), program_(program), caches_(cached_vectors > 0), rows_(program.rows) {
    for (const Step* step = program.steps; step < program.steps + program.step_count; ++step) {
      if (step->action == Action::kLoad && call_.operands[step->subject]) {
        const bool for_points = call_.signature->operands[step->subject].axes.substr(0, 1) == "N";
        numbers_[step->subject] = Numbers(call_.operands[step->subject].layout, for_points);
      }
      for (uint32_t i = 0; caches_ && step->is_cached && i < step->outputs.count; ++i) {
        rows_[program.places_of(step->outputs)[i]].is_cached = true;
      }
    }
    // An odd length keeps the rows from competing for the same sets of the cache.
    auto length_of = [&](const Row& row) { return (row.is_cached ? cached_vectors + 1 : kTile) | 1; };
    int64_t size = 0;
    for (const Row& row : rows_) size += length_of(row);
    memory_.reset(new Aligned[size]);
    V* next = &memory_.get()->vector;
    for (Row& row : rows_) row.start = next, next += length_of(row);
  }

  const Numbers& numbers_of(int operand) const { return numbers_[operand]; }
  Prefetcher& prefetcher() { return prefetcher_; }

  void forget_rows() {
    for (Row& row : rows_) row.is_known = false;
  }

  // Chooses the steps that the wanted results need. Returns whether any of them fills the cache.
  bool choose(const Step* pass, uint32_t wanted, bool is_for_all_items) {
    uint64_t needed = 0;
    bool fills_cache = false;
    chosen_ = std::end(steps_);
    for (int i = pass->body - 1; i >= 0; --i) {
      const Step* step = pass + 1 + i;
      if (!(step->serves & wanted || needed >> i & 1)) continue;
      if (caches_ && step->is_cached) {
        bool& is_known = rows_[*program_.places_of(step->outputs)].is_known;
        if (is_known) continue;
        fills_cache = is_known = is_for_all_items;
      }
      needed |= step->sources, *--chosen_ = step;
    }
    return fills_cache;
  }

  // A long strip comes from memory in every pass. Its points are fetched a few tiles ahead of the loads.
  void prefetch_ahead_in(const Strip& strip) {
    const int64_t tiles = (strip.end - strip.begin) / (kTile * kWidth) - 2;
    prefetcher_.clear(std::max<int64_t>(1, tiles * (std::end(steps_) - chosen_)));
    for (const Step* const* step = chosen_; tiles > 0 && step < std::end(steps_); ++step) {
      const Operand& operand = call_.operands[(*step)->action == Action::kLoad ? (*step)->subject : 0];
      if ((*step)->action != Action::kLoad || !operand) continue;
      const int64_t apart = operand.layout.strides[0], bytes = tiles * kTile * kWidth * apart;
      if (apart > 0 && apart <= 128) prefetcher_.add(operand.item<char>(strip.item) + strip.end * apart - bytes, bytes);
    }
  }

  // parameter(slot) gives a vector for the stages. Afterwards take(step, totals) gets those of each
  // step that reduces the points, for each lane.
  template <class Parameter, class Take>
  QJ_INLINE void run(const Strip& strip, const Parameter& parameter, const Take& take) {
    V *parameters = parameters_, *totals = totals_;
    for (const Step* const* step = chosen_; step < std::end(steps_); ++step) {
      const uint16_t* slots = program_.places_of((*step)->parameters);
      for (uint32_t i = 0; i < (*step)->parameters.count; ++i) *parameters++ = parameter(slots[i]);
    }
    run_tiles(strip);
    for (const Step* const* step = chosen_; step < std::end(steps_); ++step) {
      if ((*step)->reduces()) take(**step, totals), totals += (*step)->outputs.count;
    }
  }

 private:
  struct alignas(V) Aligned {
    V vector;
  };
  struct Row {
    V* start;
    bool is_cached, is_known;
  };
  struct Tile {
    int64_t point, points, vectors, cache_offset;
    bool is_first;
  };

  __attribute__((noinline)) void run_tiles(const Strip& strip) {
    const int64_t per_vector = strip.is_across ? 1 : kWidth;
    Tile tile = {strip.begin, 0, 0, strip.cache_offset, true};
    do {
      tile.points = std::min(kTile * per_vector, strip.end - tile.point);
      tile.vectors = strip.is_across ? tile.points : (tile.points + kWidth - 1) / kWidth;
      run_tile(strip, tile);
      tile.point += tile.points, tile.cache_offset += kTile, tile.is_first = false;
    } while (tile.point < strip.end);
  }

  QJ_INLINE V* row_at(int place, const Tile& tile) const {
    return rows_[place].start + (rows_[place].is_cached ? tile.cache_offset : 0);
  }

  QJ_INLINE V** list_rows(Span span, const Tile& tile, V** out) const {
    const uint16_t* places = program_.places_of(span);
    for (uint32_t i = 0; i < span.count; ++i) *out++ = row_at(places[i], tile);
    return out;
  }

  QJ_INLINE void run_tile(const Strip& strip, const Tile& tile) {
    const V* parameters = parameters_;
    V *totals = totals_, *rows[kMostVectors];
    for (const Step* const* next = chosen_; next < std::end(steps_); ++next) {
      const Step& step = **next;
      V** const outputs = list_rows(step.inputs, tile, rows);
      if (!step.reduces()) list_rows(step.outputs, tile, outputs);
      prefetcher_.take_turn();
      if (step.action == Action::kLoad) {
        load(step, strip, tile, rows);
      } else if (step.action == Action::kStore) {
        store(step, strip, tile, rows);
      } else if (step.reduces()) {
        reduce(step, tile, parameters, rows, totals), totals += step.outputs.count;
      } else if (step.guard < 0 || holds_anywhere(row_at(step.guard, tile), tile.vectors)) {
        stage<T>(step.subject)(parameters, rows, tile.vectors, nullptr);
      }
      parameters += step.parameters.count;
    }
  }

  static bool holds_anywhere(const V* flags, int64_t count) {
    V sum = {};
    for (int64_t k = 0; k < count; ++k) sum += flags[k];
    return any(sum != 0);
  }

  QJ_INLINE void reduce(const Step& step, const Tile& tile, const V* parameters, V* const* rows, V* totals) {
    const int count = step.outputs.count;
    V* const lost = lost_ + (totals - totals_);
    if (step.action == Action::kLargest && tile.is_first) {
      std::fill_n(totals, count, V{});
      totals[0] -= std::numeric_limits<T>::infinity();
    }
    if (step.action == Action::kLargest || tile.is_first) {
      for (int i = 0; i < count; ++i) lost[i] = V{};
      return stage<T>(step.subject)(parameters, rows, tile.vectors, totals);
    }
    // The tiles' sums are added with Kahan's compensation.
    V of_tile[kMostTotals];
    stage<T>(step.subject)(parameters, rows, tile.vectors, of_tile);
    for (int i = 0; i < count; ++i) {
      const V term = of_tile[i] - lost[i], sum = totals[i] + term;
      lost[i] = (sum - totals[i]) - term, totals[i] = sum;
    }
  }

  // Calls move(cursor, vectors, rows) for the whole vectors of a long item, and then for the rest.
  template <class Move>
  static QJ_INLINE void along(const char* first, int64_t apart, const Tile& tile, int size, V** rows,
                              const Move& move) {
    const int64_t whole = tile.points / kWidth, rest = tile.points % kWidth;
    first += tile.point * apart;
    if (whole) move(Cursor<T>(first, apart, kWidth, kWidth * apart), whole, rows);
    if (!rest) return;
    V* last[Numbers::kMost];
    for (int i = 0; i < size; ++i) last[i] = rows[i] + whole;
    move(Cursor<T>(first + whole * kWidth * apart, apart, rest, 0), 1, last);
  }

  // Lanes beyond the last point get 0, also as their weight, mask and cotangent.
  void load(const Step& step, const Strip& strip, const Tile& tile, V** rows) const {
    const Operand& operand = call_.operands[step.subject];
    const int size = step.outputs.count;
    auto move = [&](const Cursor<T>& from, int64_t vectors, V* const* to) {
      Memory<T>::load(numbers_[step.subject], from, vectors, to);
    };
    if (!operand) {
      const V absent = T(call_.signature->operands[step.subject].presence == Presence::kOneIfAbsent) - V{};
      for (int i = 0; i < size; ++i) std::fill_n(rows[i], tile.vectors, absent);
    } else if (const int64_t apart = operand.layout.strides[0]; strip.is_across) {
      move(Cursor<T>::across(operand, strip.item, strip.items, tile.point, apart), tile.vectors, rows);
    } else {
      along(operand.item<char>(strip.item), apart, tile, size, rows, move);
    }
    if (strip.is_across || !(tile.points % kWidth)) return;
    V lane;
    QJ_UNROLL for (int i = 0; i < kWidth; ++i) lane[i] = i;
    const auto is_point = lane < T(tile.points % kWidth);
    for (int i = 0; i < size; ++i) rows[i][tile.vectors - 1] = is_point ? rows[i][tile.vectors - 1] : V{};
  }

  void store(const Step& step, const Strip& strip, const Tile& tile, V** rows) const {
    const int size = step.inputs.count;
    const int64_t apart = size * sizeof(T);
    const Operand result = items_.result(step.subject, apart, true);
    auto move = [&](const Cursor<T>& to, int64_t vectors, V* const* from) {
      Memory<T>::store(size, to, vectors, from);
    };
    if (!strip.is_across) return along(result.item<char>(strip.item), apart, tile, size, rows, move);
    move(Cursor<T>::across(result, strip.item, strip.items, tile.point, apart), tile.vectors, rows);
  }

  const Items& items_;
  const Call& call_;
  const Program& program_;
  const bool caches_;
  std::vector<Row> rows_;
  std::unique_ptr<Aligned[]> memory_;
  Numbers numbers_[kMostOperands];
  Prefetcher prefetcher_;
  const Step *steps_[kMostStepsInPass], **chosen_;
  V parameters_[kMostVectors], totals_[kMostTotals], lost_[kMostTotals];
};

}  // namespace quatjax
