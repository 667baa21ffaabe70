// A tuned kernel reads dense items of one precision. Any other operand is copied for it, a few items
// at a time, so that each copy is read while it is still in cache.
#include <memory>

#include "kernels/call.h"
#include "simd/triples.h"

namespace quatjax {
namespace {

// The copies of one part take about so many bytes, unless that would leave it fewer than kFewItems,
// which would not pay for preparing a shared target. They never take more than kMostBytes.
constexpr int64_t kUsualBytes = 1 << 18, kFewItems = 32, kMostBytes = 1 << 22;

// A run of points with `size` numbers each.
struct Points {
  const char* first;
  int64_t count, size, between_points, between_numbers;
};

template <class From, class To>
void copy_each(const Points& points, int64_t begin, To* out) {
  for (int64_t k = begin; k < points.count; ++k) {
    const char* point = points.first + k * points.between_points;
    for (int64_t i = 0; i < points.size; ++i) {
      out[k * points.size + i] = To(load_vector<From>(point + i * points.between_numbers));
    }
  }
}

// These two copy all but the last few points, and return how many.

// For points that are slices of longer ones. A store spills into the next point.
template <class T>
int64_t copy_sliced(const Points& points, T* out) {
  const bool can_read_ahead = points.between_points >= int64_t(points.size * sizeof(T));
  if (points.size < 2 || points.size > 4 || points.between_numbers != sizeof(T) || !can_read_ahead) return 0;
  const auto [first, count, size, apart, _] = points;
  int64_t k = 0;
  for (; k + 4 < count; k += 4) {
    prefetch(first + k * apart);
    if (sizeof(T) == 8) prefetch(first + k * apart, 64);
    QJ_UNROLL for (int i = 0; i < 4; ++i) std::memcpy(out + (k + i) * size, first + (k + i) * apart, 4 * sizeof(T));
  }
  return k;
}

// For all x first, then all y and all z.
int64_t copy_transposed(const Points& points, float* out) {
  if (points.size != 3 || points.between_points != sizeof(float) || points.count < Triples::kCount) return 0;
  const auto [first, count, size, _, apart] = points;
  for (int64_t next = 0; next < count; next += Triples::kCount) {
    const int64_t k = std::min(next, count - Triples::kCount);
    Triples triples;
    QJ_UNROLL for (int i = 0; i < 3; ++i) triples.axis[i] = load_vector<Floats>(first + 4 * k + i * apart);
    prefetch(first + 12 * k), prefetch(first + 12 * k, 64);
    triples.store(out + 3 * k);
  }
  return count;
}

template <class To>
void copy_points(Element element, const Points& points, To* out) {
  if (bytes_of(element) != sizeof(To)) {
    const int64_t bytes = bytes_of(element);
    const bool is_run = points.between_numbers == bytes && points.between_points == points.size * bytes;
    using From = std::conditional_t<sizeof(To) == 4, double, float>;
    if (!is_run) return copy_each<From>(points, 0, out);
    const int64_t count = points.count * points.size;
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
      const auto four = __builtin_convertvector(load_vector<Vector<From, 4>>(points.first + k * bytes), Vector<To, 4>);
      std::memcpy(out + k, &four, sizeof four);
    }
    return copy_each<From>({points.first, count, 1, bytes, 0}, k, out);
  }
  int64_t done = 0;
  if constexpr (std::is_floating_point_v<To>) done = copy_sliced(points, out);
  if constexpr (std::is_same_v<To, float>) done = done ? done : copy_transposed(points, out);
  copy_each<To>(points, done, out);
}

// The part [begin, end) of an item's first axis.
template <class To>
void copy_item(const ItemLayout& layout, const char* item, int64_t begin, int64_t end, To* out) {
  const auto& [element, rank, lengths, strides] = layout;
  if (rank < 3) {
    const int64_t size = rank == 2 ? lengths[1] : 1;
    return copy_points(element, {item + begin * strides[0], end - begin, size, strides[0], strides[1]},
                       out + begin * size);
  }
  for (int64_t i = begin; i < end; ++i) {
    const Points points = {item + i * strides[0], lengths[1], lengths[2], strides[1], strides[2]};
    copy_points(element, points, out + i * lengths[1] * lengths[2]);
  }
}

// The items of a call from `first` on, as a call of their own.
class Part {
 public:
  explicit Part(const Call& call) : call_(call), part_(call) {}

  // Copies the operands that need it: those that the batch shares, or else the others.
  Call& of(int64_t first, int64_t count, bool shared, const Threads& threads) {
    part_.items = count, part_.threads = threads;
    for (int place = 0; place < kMostOperands; ++place) {
      const Operand& given = call_.operands[place];
      if (!given || given.shared() != shared) continue;
      part_.operands[place] = call_.is_dense(place) ? given.from(first) : copy(place, first, shared ? 1 : count);
    }
    for (int place = 0; place < kMostResults; ++place) {
      char* result = static_cast<char*>(call_.results[place]);
      if (result) part_.results[place] = result + first * call_.result_bytes[place];
    }
    return part_;
  }

 private:
  Operand copy(int place, int64_t first, int64_t count) {
    const Operand& given = call_.operands[place];
    const ItemLayout dense = given.layout.dense_in(call_.element_for(place));
    const int64_t bytes = dense.bytes(), length = dense.rank ? dense.lengths[0] : 1;
    if (sizes_[place] < count * bytes) copies_[place].reset(new char[sizes_[place] = count * bytes]);
    char* const copy = copies_[place].get();
    auto run = [&](auto* type) {
      part_.threads.for_each_apart(count * length, 2 * kGrain, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin / length; i * length < end; ++i) {
          copy_item(given.layout, given.item<char>(first + i), std::max<int64_t>(0, begin - i * length),
                    std::min(length, end - i * length), reinterpret_cast<decltype(type)>(copy + i * bytes));
        }
      });
    };
    // Indices are copied as floats of their size, bit for bit.
    const int64_t size = bytes_of(dense.element);
    size == 1 ? run((uint8_t*)nullptr) : size == 4 ? run((float*)nullptr) : run((double*)nullptr);
    Operand operand(copy ? copy : given.item<char>(0), given.shared() ? 0 : bytes);
    return operand.layout = dense, operand;
  }

  const Call& call_;
  Call part_;
  std::unique_ptr<char[]> copies_[kMostOperands];
  int64_t sizes_[kMostOperands] = {};
};

}  // namespace

void run_on_dense_copies(const Call& given) {
  Part with_shared_copies(given);
  const Call& call = with_shared_copies.of(0, given.items, true, given.threads);
  int64_t bytes = 0;
  for (int place = 0; place < kMostOperands; ++place) {
    if (!call.is_dense(place)) bytes += call.operands[place].layout.dense_in(call.element_for(place)).bytes();
  }
  if (!bytes) return call.signature->run(call);
  int64_t step = std::max<int64_t>(
      1, std::max(kUsualBytes / bytes / kFewItems * kFewItems, std::min(kFewItems, kMostBytes / bytes)));
  if (call.signature->takes_whole_batch) step = call.items;
  // With too few parts to share out, the threads share the work on each.
  const bool in_turn = call.items <= step || bytes > kMostBytes;
  call.threads.for_each_apart(call.items, in_turn ? call.items : step, [&](int64_t begin, int64_t end) {
    Part part(call);
    for (int64_t first = begin; first < end; first += step) {
      call.signature->run(part.of(first, std::min(step, end - first), false, in_turn ? call.threads : Threads{}));
    }
  });
}

}  // namespace quatjax
