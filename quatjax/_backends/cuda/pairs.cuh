// The table of all pairs. A block computes one square tile of it.
//
// The differences of the tile's frames pass through shared memory in slices of a few points. Each
// thread adds up the products for a few pairs in its registers. Then `from_products` finishes each
// pair, and a whole warp fits any that rounding has spoilt.
//
// The batch has the rows and the columns as its last two axes, so an item is a pair. pairs.py
// defines SIDE, BAND, LONGEST_RUN, IS_SYMMETRIC and `from_products`.

// A thread has so many rows and columns of the tile, which lie so far apart.
constexpr int ROWS = 2, COLUMNS = SIDE / 8, ROW_STEP = SIDE / 2, COLUMN_STEP = 8;
// So many points fill three chunks of 16 bytes, and a slice has four such bundles.
constexpr int BUNDLE = 16 / sizeof(Real), BUNDLES = 4, SLICE_BYTES = 48 * BUNDLES;
constexpr int SLICES_IN_RUN = LONGEST_RUN / (BUNDLES * BUNDLE);
typedef Row<Real, 3 * BUNDLE, 16> Bundle;
typedef Row<Real, 20, 16> Summary;

// A spare chunk puts the slices of neighbouring frames into different banks.
struct Slice {
  Bundle bundles[BUNDLES];
  char spare[16];
};

struct TileOnChip {
  // One slice of each row and column arrives while the last is multiplied.
  Slice slices[2][2 * SIDE];
  Real products[9][SIDE * SIDE];
};

// This is one array's part for a table, with the step from one row or column to the next.
struct Frames {
  const char* first;
  Long step, count;

  // Places past the edge of the table repeat the last frame.
  INLINE const char* at(Long frame) const { return first + least(frame, count - 1) * step; }
};

struct Tile {
  const Sizes& sizes;
  const Long rows = sizes.batch[RANK - 2], columns = sizes.batch[RANK - 1];
  TileOnChip& chip = *(TileOnChip*)on_chip;
  Long top, left, first_pair;

  // Blocks go down a band of tiles before they go across, so the frames that they share stay in the cache.
  INLINE bool find_place() {
    const unsigned down = (rows + SIDE - 1) / SIDE, across = (columns + SIDE - 1) / SIDE;
    const unsigned band = least(down, unsigned(BAND)), bands = (down + band - 1) / band;
    const unsigned column = blockIdx.x / band, stripe = column / across;
    top = Long(stripe % bands * band + blockIdx.x % band) * SIDE, left = Long(column % across) * SIDE;
    first_pair = stripe / bands * rows * columns;
    return top < rows && (!IS_SYMMETRIC || top <= left);
  }

  INLINE Frames frames(Long address, const Layout& layout, bool are_rows) const {
    const char* first = Group{sizes}.in_memory(address, layout, first_pair);
    return {first, layout.batch[RANK - 1 - are_rows], are_rows ? rows : columns};
  }

  // Each row is turned a little further, which keeps a warp's four rows in different banks.
  INLINE Real& product(int entry, int row, int column) const {
    return chip.products[entry][row * SIDE + (column + COLUMN_STEP * row) % SIDE];
  }

  INLINE void multiply(const Frames& of_rows, const Frames& of_columns) const {
    const int row = threadIdx.x / COLUMN_STEP, column = threadIdx.x % COLUMN_STEP;
    const int bundles = (sizes.points + BUNDLE - 1) / BUNDLE, slices = (bundles + BUNDLES - 1) / BUNDLES;
    // Four threads copy the slices of one row and of one column.
    const int frame = threadIdx.x / 4, skipped = threadIdx.x % 4 * 16;
    const char* const from[2] = {of_rows.at(top + frame) + skipped, of_columns.at(left + frame) + skipped};
    const auto fetch = [&](int slice) {
#pragma unroll
      for (int k = 0; k < 6; ++k) {
        const int side = k / 3, offset = k % 3 * 64;
        char* const to = (char*)&chip.slices[slice % 2][side * SIDE + frame] + skipped + offset;
        const bool is_there = skipped + offset < 48 * least(bundles - slice * BUNDLES, BUNDLES);
        if (is_there) start_copy(to, from[side] + Long(slice) * SLICE_BYTES + offset, 16);
      }
    };

    fetch(0);
#pragma unroll 1
    for (int slice = 0; slice < slices;) {
      const bool is_first_run = slice == 0;
      Real sums[ROWS * COLUMNS][9] = {};
#pragma unroll 1
      for (const int end = least(slices, slice + SLICES_IN_RUN); slice < end; ++slice) {
        finish_copies();
        __syncthreads();  // All slices have arrived.
        fetch(slice + 1);
        const Slice* const here = chip.slices[slice % 2];
#pragma unroll 1
        for (int k = 0; k < least(bundles - slice * BUNDLES, BUNDLES); ++k) {
#pragma unroll
          for (int pair = 0; pair < ROWS * COLUMNS; ++pair) {
            const Bundle a = here[row + pair % ROWS * ROW_STEP].bundles[k];
            const Bundle b = here[SIDE + column + pair / ROWS * COLUMN_STEP].bundles[k];
#pragma unroll
            for (int m = 0; m < 9 * BUNDLE; ++m) {
              Real& sum = sums[pair][m % 9];
              sum = fma(a.at[m / 3], b.at[m / 9 * 3 + m % 3], sum);
            }
          }
        }
      }
#pragma unroll
      for (int m = 0; m < 9 * ROWS * COLUMNS; ++m) {
        const int pair = m / 9;
        Real& total = product(m % 9, row + pair % ROWS * ROW_STEP, column + pair / ROWS * COLUMN_STEP);
        total = is_first_run ? sums[pair][m % 9] : total + sums[pair][m % 9];
      }
    }
    __syncthreads();  // All products are there.
  }

  // A pair's RMSD takes the place of its first product. refit(pair, cell) is called by a whole warp.
  template <class Refit>
  INLINE void finish(const Frames& of_rows, const Frames& of_columns, Refit refit) const {
    const int column = threadIdx.x % SIDE, lane = threadIdx.x % 32;
    const Summary b = from_memory<Summary>(of_columns.at(left + column));
#pragma unroll 1
    for (int place = threadIdx.x; place < SIDE * SIDE; place += THREADS) {
      const int row = place / SIDE;
      Row<Real, 9> products;
#pragma unroll
      for (int k = 0; k < 9; ++k) products.at[k] = product(k, row, column);
      const auto found = from_products(products, from_memory<Summary>(of_rows.at(top + row)), b, sizes.points);
      // A frame's RMSD from itself is 0, unless it is NaN.
      const Long beyond_diagonal = IS_SYMMETRIC ? (left + column) - (top + row) : 1;
      product(0, row, column) = beyond_diagonal ? found.at[0] : 0 * found.at[0];
      const bool is_spoilt = found.at[1] != 0 && beyond_diagonal > 0 && top + row < rows && left + column < columns;
      if (!__any_sync(~0u, is_spoilt)) continue;
      __syncwarp();
#pragma unroll 1
      for (int other = 0; other < 32; ++other) {
        const int i = (place - lane + other) / SIDE, j = (place - lane + other) % SIDE;
        if (__any_sync(~0u, is_spoilt && lane == other))
          refit(first_pair + (top + i) * columns + left + j, product(0, i, j));
      }
    }
    __syncthreads();  // All pairs are finished.
  }

  INLINE void store(Real* table) const {
#pragma unroll 1
    for (int place = threadIdx.x; place < SIDE * SIDE; place += THREADS) {
      const int i = place / SIDE, j = place % SIDE;
      const bool is_below = IS_SYMMETRIC && top == left && j < i;
      if (top + i < rows && left + j < columns) {
        table[first_pair + (top + i) * columns + left + j] = is_below ? product(0, j, i) : product(0, i, j);
      }
      if (IS_SYMMETRIC && top < left && left + i < rows)
        table[first_pair + (left + i) * columns + top + j] = product(0, j, i);
    }
  }
};

// This takes the result of a printed fit in the place of an array.
struct Cell {
  Real& rmsd;
  INLINE void write(Long, const Row<Real, 1>& row) const { rmsd = row.at[0]; }
};
