// Runs any generated kernel: it shares out the items, and takes a block of them through all of its
// steps while they are in cache. An item's results depend neither on its batch nor on the threads.
#include <numeric>

#include "kernels/program_pass.h"

namespace quatjax {
namespace {

// Up to this many points, each item of a block has a lane of its own in a pass.
constexpr int64_t kShortItem = 128;
// A block of long items has about so many points.
constexpr int64_t kPointsInBlock = 4096;
// A longer item keeps no rows between its passes, since fresh memory would cost more than it saves.
constexpr int64_t kLongestCached = 1 << 19;

// Lists a ragged batch's segments by their lengths, with all the long ones last.
std::vector<int64_t> by_length(const Call& call) {
  auto place_for = [&](int64_t segment) { return std::min(call.points_in(segment), kShortItem + 1); };
  std::vector<int64_t> order(call.items), next(kShortItem + 3);
  for (int64_t segment = 0; segment < call.items; ++segment) ++next[place_for(segment) + 1];
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (int64_t segment = 0; segment < call.items; ++segment) order[next[place_for(segment)]++] = segment;
  return order;
}

template <class T>
class Block {
  using V = Wide<T>;
  static constexpr int kWidth = kLanes<T>;

 public:
  static void run(const Call& call, const Program& program) {
    if (call.starts) return run_ragged(call, program);
    const Plan plan(call);
    const Items items = {call, nullptr};
    const bool split = splits_items(call.threads, call.items, call.length('N'));
    const int64_t blocks = std::max<int64_t>(1, kGrain / 4 / ((call.length('N') + 4) * plan.items));
    call.threads.for_each_apart(call.items, split ? call.items : blocks * plan.items, [&](int64_t begin, int64_t end) {
      const auto block = std::make_unique<Block>(items, program, plan, split ? &call.threads : nullptr);
      for (int64_t first = begin; first < end; first += plan.items) {
        block->run_items(first, std::min(plan.items, end - first), std::min(plan.items, end - first - plan.items));
      }
    });
  }

  // Short segments of one length come together, so that they too can lie across the lanes.
  static void run_ragged(const Call& call, const Program& program) {
    const std::vector<int64_t> order = by_length(call);
    Call sorted = call;
    for (Operand& operand : sorted.operands) operand = operand.in_order(order.data());
    const Items items = {sorted, order.data()};
    Plan plan(call);
    plan.items = Plan::most_items(0), plan.cached_vectors = 1;
    std::vector<int64_t> bounds = {0};
    while (bounds.back() < call.items) {
      const int64_t first = bounds.back(), length = items.points_in(first);
      int64_t end = first + 1, vectors = vectors_for(length);
      for (; end < std::min(call.items, first + Plan::most_items(length));
           vectors += vectors_for(items.points_in(end++))) {
        const int64_t next = items.points_in(end);
        if (std::min(length, next) <= kShortItem ? next != length : vectors * kWidth + next > kPointsInBlock) break;
      }
      if (length <= kGrain)
        plan.cached_vectors =
            std::max(plan.cached_vectors, length <= kShortItem ? vectors_for(end - first) * length : vectors);
      bounds.push_back(end);
    }
    const int64_t blocks = bounds.size() - 1;
    const bool split = splits_items(call.threads, call.items, call.length('N'));
    call.threads.for_each_apart(blocks, split ? blocks : 4, [&](int64_t begin, int64_t end) {
      const auto block = std::make_unique<Block>(items, program, plan, split ? &call.threads : nullptr);
      for (int64_t i = begin; i < end; ++i) {
        block->run_items(bounds[i], bounds[i + 1] - bounds[i], i + 1 < end ? bounds[i + 2] - bounds[i + 1] : 0);
      }
    });
  }

  struct Plan {
    uint32_t wanted = 0;
    int64_t items, cached_vectors;

    // The solver wants two vectors at once. With few points, more of them spread the cost of a step.
    static int64_t most_items(int64_t length) { return 2 * kWidth * std::clamp<int64_t>(32 / (length + 4), 1, 4); }

    explicit Plan(const Call& call) {
      for (int i = 0; i < kMostResults; ++i) wanted |= uint32_t(call.results[i] != nullptr) << i;
      const int64_t length = call.length('N');
      items = most_items(length);
      if (length > kShortItem) items = std::clamp<int64_t>(kPointsInBlock / length, 1, items);
      items = std::min(items, call.items);
      cached_vectors = length <= kShortItem ? length * vectors_for(items) : vectors_for(length) * items;
      if (length > kGrain) cached_vectors = 0;
    }
  };

  Block(const Items& items, const Program& program, const Plan& plan, const Threads* threads)
      : items_(items),
        call_(items.call),
        program_(program),
        plan_(plan),
        threads_(threads),
        slot_size_((vectors_for(plan.items) + 1) & -2),
        slots_(program.slots * slot_size_),
        pass_(items, program, plan.cached_vectors) {}

 private:
  struct alignas(V) Aligned {
    V vector;
  };

  static int64_t vectors_for(int64_t count) { return (count + kWidth - 1) / kWidth; }
  V* slot(int place) { return &slots_[place * slot_size_].vector; }
  T* values_in(int place) { return reinterpret_cast<T*>(slot(place)); }

  void run_items(int64_t first, int64_t count, int64_t upcoming) {
    first_ = first, count_ = count, vectors_ = vectors_for(count);
    pass_.forget_rows();
    for (const auto& piece : pieces_) piece->forget_rows();
    plan_prefetch(first + count, upcoming);
    run_steps(program_.steps, program_.step_count, nullptr);
    is_first_block_ = false;
  }

  // The hardware follows a very long item by itself.
  void plan_prefetch(int64_t first, int64_t count) {
    pass_.prefetcher().clear();
    if (count <= 0 || items_.points_in(first) > kGrain) return;
    if (call_.starts) return plan_prefetch_of_segments(first, count);
    for (const Operand& operand : call_.operands) {
      const int64_t apart = operand.stride();
      const bool is_stream = operand && operand.evenly_apart(apart) && apart > 8 && apart <= 4 * operand.layout.bytes();
      if (is_stream) pass_.prefetcher().add(operand.item<char>(first), count * apart);
    }
  }

  void plan_prefetch_of_segments(int64_t first, int64_t count) {
    for (int place = 0; place < kMostOperands; ++place) {
      const Operand& operand = call_.operands[place];
      if (!operand || call_.signature->operands[place].axes.substr(0, 1) != "N") continue;
      for (int64_t item = first; item < first + count; ++item) {
        pass_.prefetcher().queue(operand.item<char>(item), items_.points_in(item) * operand.stride());
      }
    }
  }

  void run_steps(const Step* steps, int count, const T* settled) {
    for (const Step* step = steps; step < steps + count; step += 1 + step->body) {
      if (!(step->serves & plan_.wanted)) continue;
      if (step->action == Action::kPass) {
        run_pass(step, settled);
      } else if (step->action == Action::kLoop) {
        const T* flags = values_in(step->guard);
        for (int round = 0; round < step->subject && std::count(flags, flags + count_, 0); ++round) {
          run_steps(step + 1, step->body, flags);
          if (round >= 8) stop_if_interrupted();
        }
      } else {
        run_for_items(*step);
      }
    }
  }

  void run_for_items(const Step& step) {
    V* rows[kMostVectors];
    V** const outputs =
        std::transform(program_.places_of(step.inputs), program_.places_of(step.inputs) + step.inputs.count, rows,
                       [&](int place) { return slot(place); });
    for (uint32_t i = 0; i < step.outputs.count; ++i) outputs[i] = slot(program_.places_of(step.outputs)[i]);
    pass_.prefetcher().take_turn();
    switch (step.action) {
      case Action::kCompute:
        return stage<T>(step.subject)(nullptr, rows, vectors_, nullptr);
      case Action::kLoad:
        return load(step, rows);
      case Action::kStore:
        return store(step, rows);
      case Action::kCopy:
        for (uint32_t i = 0; i < step.outputs.count; ++i) {
          for (int64_t k = 0; k < vectors_; ++k) outputs[i][k] = rows[i][k];
        }
        return;
      case Action::kOption:
        return void(std::fill_n(*rows, vectors_, T(call_.options[step.subject]) - V{}));
      default:
        for (int64_t i = 0; i < vectors_ * kWidth; ++i) {
          reinterpret_cast<T*>(*rows)[i] = items_.points_in(first_ + std::min(i, count_ - 1));
        }
    }
  }

  // Calls move(cursor, vectors, rows) for all the block's items of an array.
  template <class Move>
  void for_items_of(const Operand& array, int size, V** rows, const Move& move) const {
    for (int64_t done = 0; done < count_;) {
      Cursor<T> cursor = Cursor<T>::across(array, first_ + done, count_ - done, 0, 0);
      const int64_t vectors = array.evenly_apart(array.stride()) ? std::max<int64_t>(1, (count_ - done) / kWidth) : 1;
      cursor.between_vectors = kWidth * array.stride();
      move(cursor, vectors, rows);
      for (int i = 0; i < size; ++i) rows[i] += vectors;
      done += vectors * kWidth;
    }
  }

  void load(const Step& step, V** rows) {
    if (!call_.operands[step.subject]) {
      for (uint32_t i = 0; i < step.outputs.count; ++i) std::fill_n(rows[i], vectors_, V{});
      return;
    }
    for_items_of(call_.operands[step.subject], step.outputs.count, rows,
                 [&](const auto&... where) { Memory<T>::load(pass_.numbers_of(step.subject), where...); });
  }

  void store(const Step& step, V** rows) const {
    const bool is_flag = call_.signature->results[step.subject].kind == Kind::kBool;
    const int size = step.inputs.count;
    const Operand result = items_.result(step.subject, is_flag ? 1 : size * sizeof(T), false);
    for_items_of(result, size, rows, [&](const auto&... where) {
      is_flag ? Memory<T>::template store_each<bool>(size, where...) : Memory<T>::store(size, where...);
    });
  }

  void run_pass(const Step* pass, const T* settled) {
    const bool is_shared = is_same_for_all(pass);
    if (is_shared && !is_first_block_) return;
    // Rows that later passes read must be there for every item.
    if (pass_.choose(pass, plan_.wanted, !is_shared)) settled = nullptr;
    const bool is_across = items_.points_in(first_) <= kShortItem, needs_one_point = is_same_at_all_points(pass);
    const int64_t stride = is_across ? kWidth : 1;
    for (int64_t i = 0, next_offset = 0; i < (is_shared ? 1 : count_); i += stride) {
      const int64_t items = std::min(stride, count_ - i), length = items_.points_in(first_ + i);
      const int64_t points = needs_one_point ? std::min<int64_t>(length, 1) : length;
      const Strip strip = {is_across, first_ + i, items, 0, points, next_offset};
      next_offset += is_across ? length : vectors_for(length);
      if (settled && !std::count(settled + i, settled + i + items, 0)) continue;
      if (is_across) {
        pass_across(strip, i / kWidth);
      } else if (points <= kGrain) {
        pass_along(pass_, strip, [&](int place) -> T& { return values_in(place)[i]; });
      } else {
        pass_in_pieces(pass, strip, !is_shared);
      }
    }
    for (const Step* step = pass + 1; is_shared && step <= pass + pass->body; ++step) {
      for (uint32_t i = 0; step->reduces() && i < step->outputs.count; ++i) {
        const int place = program_.places_of(step->outputs)[i];
        std::fill_n(slot(place), slot_size_, *values_in(place) - V{});
      }
    }
  }

  // Whether its totals depend only on what the batch shares, as the largest weight often does.
  bool is_same_for_all(const Step* pass) const {
    return !call_.starts && std::all_of(pass + 1, pass + 1 + pass->body, [&](const Step& step) {
      if (step.action == Action::kLoad) return call_.operands[step.subject].shared();
      return step.action != Action::kStore && !step.parameters.count;
    });
  }

  // The largest of weights that were left out is that of the first point.
  bool is_same_at_all_points(const Step* pass) const {
    return std::all_of(pass + 1, pass + 1 + pass->body, [&](const Step& step) {
      if (step.action == Action::kLoad) return !call_.operands[step.subject] && !step.is_cached;
      return step.action == Action::kLargest;
    });
  }

  void pass_across(const Strip& strip, int64_t vector) {
    pass_.run(
        strip, [&](int place) QJ_LAMBDA { return slot(place)[vector]; },
        [&](const Step& step, const V* totals) QJ_LAMBDA {
          for (uint32_t i = 0; i < step.outputs.count; ++i)
            slot(program_.places_of(step.outputs)[i])[vector] = totals[i];
        });
  }

  // total(slot) is where a total goes.
  template <class Total>
  void pass_along(Pass<T>& pass, const Strip& strip, const Total& total) {
    auto parameter = [&](int place) QJ_LAMBDA { return values_in(place)[strip.item - first_] - V{}; };
    pass.run(strip, parameter, [&](const Step& step, const V* totals) QJ_LAMBDA {
      const uint16_t* places = program_.places_of(step.outputs);
      int best = 0;
      for (int lane = 1; step.action == Action::kLargest && lane < kWidth; ++lane) {
        best = totals[0][best] < totals[0][lane] ? lane : best;
      }
      for (uint32_t i = 0; i < step.outputs.count; ++i) {
        total(places[i]) = step.action == Action::kLargest ? totals[i][best] : sum_of_lanes<T, kWidth>(totals[i]);
      }
    });
  }

  // A very long item goes in pieces, each of which any thread may take.
  void pass_in_pieces(const Step* pass, const Strip& strip, bool is_for_all_items) {
    const int64_t pieces = (strip.end + kGrain - 1) / kGrain, slots = program_.slots;
    const bool caches = strip.end <= kLongestCached;
    while (caches && int64_t(pieces_.size()) < pieces) {
      pieces_.push_back(std::make_unique<Pass<T>>(items_, program_, vectors_for(kGrain)));
    }
    std::vector<T> totals(pieces * slots);
    (threads_ ? *threads_ : Threads{}).for_each_apart(pieces, 1, [&](int64_t begin, int64_t end) {
      const auto uncached = caches ? nullptr : std::make_unique<Pass<T>>(items_, program_, 0);
      for (int64_t piece = begin; piece < end; ++piece) {
        Pass<T>* const apart = caches ? pieces_[piece].get() : uncached.get();
        apart->choose(pass, plan_.wanted, is_for_all_items);
        const Strip part = {false, strip.item, 1, piece * kGrain, std::min(strip.end, (piece + 1) * kGrain), 0};
        apart->prefetch_ahead_in(part);
        pass_along(*apart, part, [&](int place) -> T& { return totals[piece * slots + place]; });
      }
    });
    for (const Step* step = pass + 1; step <= pass + pass->body; ++step) {
      if (!step->reduces()) continue;
      const uint16_t* places = program_.places_of(step->outputs);
      int64_t best = 0;
      for (int64_t piece = 1; piece < pieces; ++piece) {
        best = totals[best * slots + *places] < totals[piece * slots + *places] ? piece : best;
      }
      for (uint32_t i = 0; i < step->outputs.count; ++i) {
        auto of_piece = [&](int64_t piece, int64_t) { return totals[piece * slots + places[i]]; };
        values_in(places[i])[strip.item - first_] =
            step->action == Action::kLargest ? of_piece(best, 0) : sum_pairwise(0, pieces, 1, of_piece);
      }
    }
  }

  const Items& items_;
  const Call& call_;
  const Program& program_;
  const Plan& plan_;
  const Threads* const threads_;
  const int64_t slot_size_;
  std::vector<Aligned> slots_;
  Pass<T> pass_;
  // Each piece of a very long item has the rows that its later passes read.
  std::vector<std::unique_ptr<Pass<T>>> pieces_;
  int64_t first_ = 0, count_ = 0, vectors_ = 0;
  bool is_first_block_ = true;
};

bool suits(const Program& program, const Call& call) {
  const Conditions& conditions = program.conditions;
  bool suits = (call.forms & conditions.decided) == conditions.forms;
  suits &= !conditions.dimension || conditions.dimension == call.length('D');
  for (int i = 0; i < kMostOptions; ++i) suits &= conditions.options[i] < 0 || conditions.options[i] == call.options[i];
  return suits;
}

}  // namespace

void run_program(const Call& call) {
  for (const Program* program = call.signature->programs[call.float64]; program->steps; ++program) {
    if (suits(*program, call)) return (call.float64 ? Block<double>::run : Block<float>::run)(call, *program);
  }
  throw std::invalid_argument(std::string(call.signature->name) + ": an option is out of range");
}

}  // namespace quatjax
