// All that a printed kernel knows of the device: which threads share an item, how its points reach
// shared memory, and how sums cross threads.
//
// A group of LANES threads works on one item, and a block holds THREADS / LANES such groups, each
// in a slot. A long item is split into parts, with a block for each. Every lane of an item ends a
// sum with the same bits, and goes on to solve the item for itself.
//
// source.py defines the types Real and Id, and these constants from the kernel's `Mapping` in
// mapping.py: THREADS, LANES, UNROLL, RANK, IS_SPLIT, BLOCKS_WAIT, REPEATS, IS_RAGGED, IS_BOUNDED,
// IS_PACKED, RUN and WIDEST_SUM.
//
// The compiler unrolls no loop whose length is given at run time. So the length of each loop in the
// machine code is known, and `./run gpu-check --table` can count the instructions that run.
typedef long long Long;

// Without a GPU, the tests supply this part in plain C++.
#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
#define OUT_OF_LINE __device__ __noinline__
extern __shared__ __align__(16) char on_chip[];

template <class T>
INLINE T from_memory(const char* place) {
  return *(const T*)place;
}

// Copies the first `bytes` of an aligned chunk of 16. It may overwrite the rest of the chunk.
INLINE void start_copy(char* to, const char* from, int bytes) {
#if __CUDA_ARCH__ >= 800
  const unsigned place = __cvta_generic_to_shared(to);
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(place), "l"(from), "r"(bytes) : "memory");
#else
  if (bytes == 16) {
    *(int4*)to = *(const int4*)from;
    return;
  }
#pragma unroll 1
  for (int k = 0; k < bytes; ++k) to[k] = from[k];
#endif
}

INLINE void finish_copies() {
#if __CUDA_ARCH__ >= 800
  asm volatile("cp.async.wait_all;" ::: "memory");
#endif
}

INLINE void pause() {
#if __CUDA_ARCH__ >= 700
  __nanosleep(20);
#endif
}

// So many threads meet at the barrier with this number. The whole block has the number 0.
INLINE void wait_at(int barrier, int threads) {
  asm volatile("bar.sync %0, %1;" ::"r"(barrier), "r"(threads) : "memory");
}

#if __CUDA_ARCH__ >= 800
// These do in one instruction what the templates of the same names do in three.
INLINE float larger(float a, float b) {
  asm("max.NaN.f32 %0, %0, %1;" : "+f"(a) : "f"(b));
  return a;
}

INLINE float smaller(float a, float b) {
  asm("min.NaN.f32 %0, %0, %1;" : "+f"(a) : "f"(b));
  return a;
}
#endif

// CUDA's own header for this type is not among the files that come with NVRTC.
struct Half {
  unsigned short bits;
  Half() = default;
  INLINE Half(float x) { asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(x)); }
  INLINE operator float() const {
    float x;
    asm("cvt.f32.f16 %0, %1;" : "=f"(x) : "h"(bits));
    return x;
  }
};
#endif

// This is bfloat16: the upper half of a float, rounded to the nearest even number.
struct BrainHalf {
  unsigned short bits;
  BrainHalf() = default;
  INLINE BrainHalf(float x) {
    const unsigned all = __float_as_uint(x);
    bits = x != x ? 0x7fc0 : (all + 0x7fff + (all >> 16 & 1)) >> 16;
  }
  INLINE operator float() const { return __uint_as_float(unsigned(bits) << 16); }
};

#define INF Real(__uint_as_float(0x7f800000))
#define NOT_A_NUMBER Real(__uint_as_float(0x7fc00000))

template <class T>
INLINE T least(T a, T b) {
  return a < b ? a : b;
}

// These two pass a NaN on.
template <class T>
INLINE T larger(T a, T b) {
  return a != a || b < a ? a : b;
}

template <class T>
INLINE T smaller(T a, T b) {
  return a != a || a < b ? a : b;
}

// This is a power of two near 1 / x, from the bits of the exponent.
INLINE float rough_reciprocal(float x) { return __uint_as_float(~__float_as_uint(x) & 0x7f800000); }
INLINE double rough_reciprocal(double x) { return __longlong_as_double(~__double_as_longlong(x) & 0x7ffLL << 52); }

template <class T, int K, int ALIGNMENT = sizeof(T)>
struct alignas(ALIGNMENT) Row {
  T at[K];
};

// `points` is the length of an item, or of a whole ragged batch.
struct Sizes {
  Long items, batch[RANK], points, parts, segments;
};

// The strides of an array in memory, and then the place and the stride of its slots in shared
// memory. All are in bytes.
struct Layout {
  Long batch[RANK], point, row, column, place, pitch;
};

// Adds `other` to `own`, or with LARGEST keeps the row whose first entry is the larger.
template <bool LARGEST, int K>
INLINE void merge(Row<Real, K>& own, const Row<Real, K>& other, bool other_wins_tie = false) {
  const bool takes = other.at[0] > own.at[0] || (other_wins_tie && other.at[0] == own.at[0]);
#pragma unroll
  for (int k = 0; k < K; ++k) own.at[k] = !LARGEST ? own.at[k] + other.at[k] : takes ? other.at[k] : own.at[k];
}

template <bool LARGEST, int K>
INLINE Row<Real, K> neutral() {
  return {{LARGEST ? -INF : Real(0)}};
}

// An index of a point within a block's part of an item.
template <bool FITS_IN_INT>
struct IndexType {
  typedef Long Type;
};
template <>
struct IndexType<true> {
  typedef int Type;
};
typedef IndexType<IS_BOUNDED>::Type Index;

template <int LANES>
struct GroupOf {
  static constexpr int SIZE = LANES, SLOTS = THREADS / LANES;
  // So many items lie end to end both in memory and on chip, and are copied as one.
  static constexpr int SPAN = IS_PACKED && LANES < 32 ? 32 / LANES : 1;
  // So many neighbouring threads copy their items together, one span after the other.
  static constexpr int TEAM = LANES > 32 ? LANES : LANES > 8 || SPAN > 1 ? 32 : 4 * LANES;

  const Sizes& sizes;
  char* scratch;
  // A tile is the items that a block works on at one time.
  Long tile = IS_SPLIT ? blockIdx.x / unsigned(sizes.parts) : blockIdx.x;
  const int part = IS_SPLIT ? blockIdx.x % unsigned(sizes.parts) : 0;
  const int slot = threadIdx.x / LANES, lane = threadIdx.x % LANES;
  unsigned rounds = 0;
  // The item has `length` points from `start` on. This block takes `count` of them from `first` on.
  Long item, start, length, first;
  Index count;
  // In a ragged batch, the points are counted in the order of their ids, and this says where each lies.
  const Id* order;

  // Spans past the end of the batch repeat its last items, so that all threads reach each barrier.
  INLINE Long item_in(int of_slot) const {
    return least(tile * SLOTS + of_slot / SPAN * SPAN, sizes.items - SPAN) + of_slot % SPAN;
  }

  INLINE char* in_memory(Long address, const Layout& layout, Long of_item) const {
#pragma unroll
    for (int axis = RANK - 1; axis > 0; --axis) {
      address += of_item % sizes.batch[axis] * layout.batch[axis];
      of_item /= sizes.batch[axis];
    }
    return (char*)__cvta_global_to_generic(address + of_item * layout.batch[0]);
  }

  INLINE void take_points(Long from, Long to) {
    item = item_in(slot), start = from, length = to - from;
    const Long share = IS_SPLIT ? (length + sizes.parts - 1) / sizes.parts : length;
    const Long before = least(part * share, length);
    first = start + before, count = least(length - before, share);
  }

  // Where a point lies in its array.
  INLINE Long place_of(Long point) const {
    return IS_RAGGED ? Long(from_memory<Id>((const char*)(order + point))) : point;
  }

  // The groups of a block do not wait for each other, so one computes while another's points arrive.
  INLINE void wait() const { LANES <= 32 ? __syncwarp() : SLOTS == 1 ? __syncthreads() : wait_at(1 + slot, LANES); }

  // The items of a warp leave a loop together, since their sums use the whole warp.
  INLINE bool any(bool flag) const { return LANES >= 32 ? flag : __any_sync(~0u, flag); }

  INLINE bool next_tile() {
    if (!REPEATS) return false;
    wait();  // All slots are free.
    tile += IS_SPLIT ? gridDim.x / unsigned(sizes.parts) : gridDim.x;
    return tile * SLOTS < sizes.items;
  }

  template <bool IS_SHORT, class Body>
  INLINE void for_each_point(Body body) const {
    if constexpr (IS_SHORT && UNROLL > 1) {
      Index i = lane;
#pragma unroll 1
      for (; i < count - (UNROLL - 1) * LANES; i += UNROLL * LANES) {
#pragma unroll
        for (int k = 0; k < UNROLL; ++k) body(i + k * LANES);
      }
#pragma unroll 1
      for (; i < count; i += LANES) body(i);
    } else {
#pragma unroll 1
      for (Index i = lane; i < count; i += LANES) body(i);
    }
  }

  // Padding comes before the first segment and after the last. The segments share it out among
  // themselves. `starts` points at this segment's start.
  template <class Body>
  INLINE void for_each_padding(const Id* starts, Body body) const {
    const Long segment = item % sizes.segments, begin = starts[-segment], end = starts[sizes.segments - segment];
    const Long step = sizes.segments * sizes.parts * LANES;
    for (Long k = (segment * sizes.parts + part) * LANES + lane; k < sizes.points - (end - begin); k += step) {
      body(place_of(k < begin ? k : k + (end - begin)));
    }
  }

  // add(i, sums) adds the terms of a point to the sums.
  template <int K, bool IS_SHORT, class Add>
  INLINE Row<Real, K> sums(Add add) {
    Row<Real, K> total = {};
    if constexpr (IS_BOUNDED) {
      for_each_point<IS_SHORT>([&](Index i) { add(i, total); });
    } else {
      // A long sum would drift. So the points are added in runs, and what the total loses of one
      // run starts the next, as in Kahan's summation.
      Row<Real, K> run = {};
      for (Index begin = lane; begin < count; begin += RUN * LANES) {
        const Index end = least(count, begin + RUN * LANES);
#pragma unroll 1
        for (Index i = begin; i < end; i += LANES) add(i, run);
#pragma unroll
        for (int k = 0; k < K; ++k) {
          const Real before = total.at[k];
          total.at[k] += run.at[k];
          run.at[k] -= total.at[k] - before;
        }
      }
    }
    return across_item<false>(total);
  }

  // Of the rows that row_of(i) gives for the points, the one with the largest first entry.
  template <int K, bool IS_SHORT, class RowOf>
  INLINE Row<Real, K> largest(RowOf row_of) {
    Row<Real, K> best = neutral<true, K>();
    for_each_point<IS_SHORT>([&](Index i) { merge<true>(best, row_of(i)); });
    return across_item<true>(best);
  }

  // The order is fixed, so equal input gives equal bits.
  template <bool LARGEST, int K>
  INLINE Row<Real, K> across_lanes(Row<Real, K> own) const {
#pragma unroll
    for (int step = 1; step < LANES && step < 32; step *= 2) {
      Row<Real, K> other;
#pragma unroll
      for (int k = 0; k < K; ++k) other.at[k] = __shfl_xor_sync(~0u, own.at[k], step);
      merge<LARGEST>(own, other, lane & step);
    }
    if constexpr (LANES > 32) {
      Row<Real, K>* of_warps = (Row<Real, K>*)((Real*)on_chip + slot * (LANES / 32) * WIDEST_SUM);
      if (lane % 32 == 0) of_warps[lane / 32] = own;
      wait();  // All warps have written.
      own = of_warps[0];
#pragma unroll
      for (int warp = 1; warp < LANES / 32; ++warp) merge<LARGEST>(own, of_warps[warp]);
      wait();  // All warps have read.
    }
    return own;
  }

  // The blocks of a split item all run at once, under a cooperative launch. Scratch holds a count of
  // arrivals for each block, and then the sums of two rounds, since no block can be further ahead.
  template <bool LARGEST, int K>
  INLINE Row<Real, K> across_item(Row<Real, K> own) {
    own = across_lanes<LARGEST>(own);
    if constexpr (BLOCKS_WAIT) {
      const unsigned leader = blockIdx.x - part;
      unsigned* arrived = (unsigned*)scratch + leader;
      volatile Real* of_parts = (Real*)(scratch + 8 * gridDim.x) + (rounds++ % 2 * gridDim.x + leader) * WIDEST_SUM;
      if (lane == 0) {
#pragma unroll
        for (int k = 0; k < K; ++k) of_parts[part * WIDEST_SUM + k] = own.at[k];
        __threadfence();
        atomicAdd(arrived, 1u);
        while (int(*(volatile unsigned*)arrived - rounds * unsigned(sizes.parts)) < 0) pause();
        __threadfence();
      }
      __syncthreads();  // All blocks have written.
      own = neutral<LARGEST, K>();
#pragma unroll 1
      for (int i = lane; i < sizes.parts; i += LANES) {
        Row<Real, K> other;
#pragma unroll
        for (int k = 0; k < K; ++k) other.at[k] = of_parts[i * WIDEST_SUM + k];
        merge<LARGEST>(own, other);
      }
      own = across_lanes<LARGEST>(own);
    }
    return own;
  }
};

typedef GroupOf<LANES> Group;
// The whole block works as one group on what all items share.
typedef GroupOf<THREADS> Block;

// An array that stays in memory. It has SIZE numbers for each point, or for each item, in rows of
// COLUMNS. If it IS_DENSE, those of one item lie side by side.
template <class Group, class T, int SIZE, int COLUMNS, int ALIGNMENT, bool IS_DENSE>
struct InMemory {
  typedef Row<T, SIZE, ALIGNMENT> Stored;
  const Group& group;
  const Long address;
  const Layout& layout;
  char* const of_item = group.in_memory(address, layout, group.item);

  INLINE Long offset(Long point, int entry) const {
    if (IS_DENSE) return (point * SIZE + entry) * sizeof(T);
    return point * layout.point + entry / COLUMNS * layout.row + entry % COLUMNS * layout.column;
  }

  INLINE T entry(int k, Long point = 0) const { return from_memory<T>(of_item + offset(point, k)); }

  INLINE T of_first_point(int k) const { return group.length ? entry(k, group.place_of(group.start)) : T(); }

  INLINE Stored read(Long point) const {
    if (IS_DENSE) return from_memory<Stored>(of_item + offset(point, 0));
    Stored row;
#pragma unroll
    for (int k = 0; k < SIZE; ++k) row.at[k] = entry(k, point);
    return row;
  }

  // Results are always dense.
  INLINE void write(Long point, const Stored& row) const { *(Stored*)(of_item + offset(point, 0)) = row; }

  INLINE Stored get(Index i) const { return read(group.place_of(group.first + i)); }
  INLINE void set(Index i, const Stored& row) const { write(group.place_of(group.first + i), row); }
};

// An array whose points are in shared memory while the block works on them. So they cross the bus
// once, however many passes read them.
template <class Group, class T, int SIZE, int COLUMNS, int ALIGNMENT, bool IS_DENSE>
struct OnChip {
  typedef Row<T, SIZE, ALIGNMENT> Stored;
  static constexpr int SPAN = Group::SPAN, TEAM = Group::TEAM;
  const InMemory<Group, T, SIZE, COLUMNS, ALIGNMENT, IS_DENSE> array;
  // So many points of its span lie before this item.
  const int before = array.group.slot % SPAN * array.group.count;
  Stored* const rows =
      (Stored*)span_at(array.group.slot, array.of_item + array.offset(array.group.first - before, 0)) + before;

  // A span is aligned as its data are in memory, so that whole chunks of 16 bytes can be copied.
  INLINE char* span_at(int slot, const char* in_memory) const {
    const int earliest = int(array.layout.place) + slot / SPAN * int(array.layout.pitch);
    return on_chip + earliest + ((int(Long(in_memory)) - earliest) & 15);
  }

  // Calls body(place in memory, place on chip) for each span of this thread's team.
  template <class Body>
  INLINE void for_each_of_team(Body body) const {
    constexpr int ITEMS = TEAM / Group::SIZE;
    const Group& group = array.group;
#pragma unroll 1
    for (int i = 0; i < ITEMS; i += SPAN) {
      const int slot = threadIdx.x / TEAM * ITEMS + i;
      char* in_memory =
          group.in_memory(array.address, array.layout, group.item_in(slot)) + array.offset(group.first, 0);
      body(in_memory, span_at(slot, in_memory));
    }
  }

  // The first chunk may begin before the item. That is still within its allocation, which is aligned.
  INLINE void fetch() const {
    constexpr int STEP = 16 * TEAM;
    const int member = threadIdx.x % TEAM, count = array.group.count, end = SPAN * count * int(sizeof(Stored));
    if (!count) return;
    for_each_of_team([&](const char* from, char* to) {
      if constexpr (IS_DENSE) {
        int k = member * 16 - (int(Long(from)) & 15);
#pragma unroll 1
        for (; k <= end - 3 * STEP - 16; k += 4 * STEP) {
#pragma unroll
          for (int next = 0; next < 4 * STEP; next += STEP) start_copy(to + k + next, from + k + next, 16);
        }
#pragma unroll 1
        for (; k < end; k += STEP) start_copy(to + k, from + k, least(end - k, 16));
      } else {
#pragma unroll 1
        for (int k = member; k < count; k += TEAM) {
#pragma unroll
          for (int j = 0; j < SIZE; ++j) ((Stored*)to)[k].at[j] = from_memory<T>(from + array.offset(k, j));
        }
      }
    });
  }

  // Whole chunks go first, and then the numbers before and after them.
  INLINE void flush() const {
    typedef Row<unsigned, 4, 16> Chunk;
    const int member = threadIdx.x % TEAM, end = SPAN * array.group.count * int(sizeof(Stored));
    for_each_of_team([&](char* to, const char* from) {
      const int head = least(end, -int(Long(to)) & 15), tail = end - (end - head) % 16;
#pragma unroll 1
      for (int k = head + member * 16; k < tail; k += TEAM * 16) *(Chunk*)(to + k) = *(const Chunk*)(from + k);
#pragma unroll 1
      for (int k = member * sizeof(T); k < head + end - tail; k += TEAM * sizeof(T)) {
        const int edge = k < head ? k : k - head + tail;
        *(T*)(to + edge) = *(const T*)(from + edge);
      }
    });
  }

  INLINE T of_first_point(int k) const { return array.of_first_point(k); }
  INLINE Stored get(Index i) const { return rows[i]; }
  INLINE void set(Index i, const Stored& row) const { rows[i] = row; }
};

// One number from the host, which comes as a double in the place of an address.
struct ByValue {
  const Long bits;
  INLINE double entry(int) const { return __longlong_as_double(bits); }
};
