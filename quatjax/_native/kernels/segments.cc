// Ragged batches: finds each segment's points, and hands the segments to a kernel as its items.
#include <cstring>
#include <memory>

#include "kernels/call.h"

namespace quatjax {
namespace {

// Where the points of each segment lie, once they are in order.
struct Layout {
  std::vector<int64_t> starts;
  // The points in that order, without the padding. It is empty if they already are.
  std::vector<int64_t> order;
  bool in_order = true;
};

template <class Id>
Layout layout_of(const Id* ids, int64_t length, int64_t count, const Threads& threads) {
  auto is_padding = [&](int64_t k) { return ids[k] < 0 || ids[k] >= count; };
  int64_t begin = 0, end = length;
  while (begin < end && is_padding(begin)) ++begin;
  while (begin < end && is_padding(end - 1)) --end;
  std::atomic<bool> in_order{true};
  threads.for_each(std::max<int64_t>(0, end - begin - 1), 1 << 18, [&](int64_t first, int64_t last) {
    Id falls = 0;
    for (int64_t k = begin + first; k < begin + last; ++k) falls |= ids[k + 1] < ids[k];
    if (falls) in_order = false;
  });
  Layout layout = {std::vector<int64_t>(count + 1), {}, in_order};
  auto& starts = layout.starts;
  if (in_order) {
    // Each point notes that its segment ends behind it, which needs no branch. The points of a segment that
    // goes on in the next piece leave that to the thread of that piece.
    threads.for_each(end - begin, 1 << 16, [&](int64_t first, int64_t last) {
      first += begin, last += begin;
      if (last < end) last = std::lower_bound(ids + first, ids + last, ids[last]) - ids;
      int64_t* const ends = starts.data() + 1;
      for (int64_t k = first; k < last; ++k) ends[ids[k]] = k + 1;
    });
    starts[0] = begin;
    for (int64_t segment = 0, k = begin; segment < count; ++segment)
      starts[segment + 1] = k = std::max(k, starts[segment + 1]);
    return layout;
  }
  // On one thread, in pieces between which Ctrl-C is heard.
  auto for_each_id = [&](const auto& body) {
    Threads{}.for_each(end - begin, 1 << 18, [&](int64_t first, int64_t last) {
      for (int64_t k = begin + first; k < begin + last; ++k) body(k);
    });
  };
  for_each_id([&](int64_t k) { starts[is_padding(k) ? 0 : ids[k] + 1] += !is_padding(k); });
  for (int64_t segment = 0; segment < count; ++segment) starts[segment + 1] += starts[segment];
  std::vector<int64_t> next = starts;
  layout.order.resize(starts[count]);
  for_each_id([&](int64_t k) {
    if (!is_padding(k)) layout.order[next[ids[k]]++] = k;
  });
  return layout;
}

// One ragged batch of a call, as a call of the kernel for even batches.
class Segments {
 public:
  Segments(const Call& call, int64_t batch)
      : call_(call), signature_(*call.signature), batch_(batch), length_(call.length('N')), inner_(call) {
    const Operand& ids = call.operands[signature_.operand("segments")];
    const int64_t count = call.length('S');
    layout_ = call.int64 ? layout_of(ids.item<int64_t>(batch), length_, count, call.threads)
                         : layout_of(ids.item<int32_t>(batch), length_, count, call.threads);
    inner_.signature = signature_.even;
    inner_.items = inner_.last_axis = count, inner_.starts = layout_.starts.data();
    inner_.lengths['N' - 'A'] = 1 + (layout_.starts[count] - layout_.starts[0]) / std::max<int64_t>(1, count);
  }

  void run() {
    for (int place = 0; place < signature_.operand("segments"); ++place) pass_operand(place);
    for (int place = 0; place < kMostResults; ++place) pass_result(place);
    if (inner_.items) signature_.even->run(inner_);
    for (int place = 0; place < kMostResults; ++place) {
      if (!call_.results[place] || !is_for_points(signature_.results[place])) continue;
      const bool is_padded = place == signature_.padded_result && signature_.padding >= 0;
      finish_result(place, is_padded ? call_.operands[signature_.padding].item<char>(batch_) : nullptr);
    }
  }

 private:
  static bool is_for_points(const Parameter& parameter) { return parameter.axes.substr(0, 1) == "N"; }

  // Those of one point or one segment. The array has the form of that operand, if there is one.
  int64_t bytes_of(const Parameter& parameter, int operand) const {
    const bool has_other_form = operand >= 0 && (call_.forms >> 2 * operand & 3) == 2;
    int64_t bytes = parameter.kind == Kind::kBool ? 1 : call_.float64 ? 8 : 4;
    for (const char letter : (has_other_form ? parameter.other_axes : parameter.axes).substr(1)) {
      if (letter < 'A') {
        bytes *= letter - '0';
        continue;
      }
      bytes *= letter == 'Q' || letter == 'K' ? 1 << (call_.length('D') - 1) : call_.length(letter);
    }
    return bytes;
  }

  int64_t bytes_of_result(int place) const {
    return bytes_of(signature_.results[place], signature_.results[place].like);
  }

  char* new_copy(int64_t bytes) { return copies_.emplace_back(new char[bytes * layout_.order.size()]).get(); }

  // Calls body(place in order, place as given) for each point that is not padding.
  template <class Body>
  void for_each_point(const Body& body) const {
    call_.threads.for_each_apart(layout_.order.size(), kGrain, [&](int64_t begin, int64_t end) {
      for (int64_t k = begin; k < end; ++k) body(k, layout_.order[k]);
    });
  }

  // A point's size is not known when this is compiled, and a call of memcpy would take longer.
  static void copy_point(char* to, const char* from, int64_t bytes) {
    if (bytes == 1) *to = *from;
    for (int64_t i = 0; i + 4 <= bytes; i += 4) std::memcpy(to + i, from + i, 4);
  }

  void pass_operand(int place) {
    const char* data = call_.operands[place].item<char>(batch_);
    if (!data) return;
    const int64_t bytes = bytes_of(signature_.operands[place], place);
    if (!is_for_points(signature_.operands[place])) {
      inner_.operands[place] = Operand(data, bytes);
      inner_.operands[place].layout = call_.operands[place].layout.without_first_axis();
      return;
    }
    if (!layout_.in_order) {
      char* copy = new_copy(bytes);
      for_each_point([&](int64_t k, int64_t given) { copy_point(copy + k * bytes, data + given * bytes, bytes); });
      data = copy;
    }
    inner_.operands[place] = Operand(data, inner_.starts, bytes);
    inner_.operands[place].layout = call_.operands[place].layout.dense_in(call_.element_for(place));
  }

  char* result_of_batch(int place) const {
    const Parameter& parameter = signature_.results[place];
    const int64_t count = is_for_points(parameter) ? length_ : inner_.items;
    return static_cast<char*>(call_.results[place]) + batch_ * count * bytes_of_result(place);
  }

  void pass_result(int place) {
    if (!call_.results[place]) return;
    const bool in_place = layout_.in_order || !is_for_points(signature_.results[place]);
    inner_.results[place] = in_place ? result_of_batch(place) : new_copy(bytes_of_result(place));
  }

  void finish_result(int place, const char* unmoved) const {
    char* out = result_of_batch(place);
    const int64_t bytes = bytes_of_result(place);
    auto pad = [&](int64_t begin, int64_t end) {
      if (unmoved)
        std::memmove(out + begin * bytes, unmoved + begin * bytes, (end - begin) * bytes);
      else
        std::memset(out + begin * bytes, 0, (end - begin) * bytes);
    };
    if (layout_.in_order) return pad(0, layout_.starts.front()), pad(layout_.starts.back(), length_);
    if (int64_t(layout_.order.size()) < length_) pad(0, length_);
    const char* ordered = static_cast<const char*>(inner_.results[place]);
    for_each_point([&](int64_t k, int64_t given) { copy_point(out + given * bytes, ordered + k * bytes, bytes); });
  }

  const Call& call_;
  const Signature& signature_;
  const int64_t batch_, length_;
  Layout layout_;
  Call inner_;
  std::vector<std::unique_ptr<char[]>> copies_;
};

}  // namespace

void run_in_segments(const Call& call) {
  for (int64_t batch = 0; batch < call.items; ++batch) stop_if_interrupted(), Segments(call, batch).run();
}

}  // namespace quatjax
