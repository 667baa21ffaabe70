// Runs the threads of a grid one at a time, each until it has to wait.
//
// That is the worst order for a kernel that lacks a barrier: a thread gets as far ahead of its
// neighbours as it can, and shared memory is NaN until it is written.
#undef _FORTIFY_SOURCE
#include "threads.h"

#include <sys/mman.h>
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <vector>

#include "device.h"

ThreadNumber threadIdx, blockIdx, gridDim;
char* on_chip;
long stand_in_bytes_read;
// The tests set this to run the last thread first.
int stand_in_is_reversed;

namespace {

constexpr size_t kStackBytes = 1 << 18;

struct Barrier {
  unsigned arrived = 0, round = 0;
};

struct Copy {
  char* to;
  const char* from;
  int bytes;
};

struct Thread {
  void* resume[5];
  char* stack;
  std::vector<Copy> copies;
  // While it waits, the barrier and the round of it that has to end.
  const Barrier* barrier = nullptr;
  unsigned round = 0, exchanges = 0;
  bool has_started = false, is_done = false, has_paused = false;
};

struct Block {
  std::vector<Thread> threads;
  Barrier all, warps[32], numbered[16];
  // Exchanges take turns with two rows, since a thread may be one ahead of those that still read.
  double exchanged[2][1024];
  char* on_chip;
};

const Grid* grid;
Block* block;
Thread* thread;
void* scheduler[5];

// swapcontext would make a system call each time. The compiler must not look into these functions,
// or it would take registers for unchanged across a jump.
[[gnu::noinline, gnu::noipa]] void jump_to(void** place) { __builtin_longjmp(place, 1); }

[[gnu::noinline, gnu::noipa]] void yield() {
  if (!__builtin_setjmp(thread->resume)) jump_to(scheduler);
}

void run_to_end() {
  grid->run_thread(grid->argument);
  thread->is_done = true;
  yield();
}

[[gnu::noinline, gnu::noipa]] void resume() {
  if (__builtin_setjmp(scheduler)) return;
  if (thread->has_started) jump_to(thread->resume);
  thread->has_started = true;
  static ucontext_t context;
  if (!context.uc_stack.ss_sp) getcontext(&context);
  context.uc_stack = {thread->stack, 0, kStackBytes};
  makecontext(&context, run_to_end, 0);
  setcontext(&context);
}

void wait(Barrier& barrier, unsigned count) {
  if (++barrier.arrived == count) {
    barrier.arrived = 0, ++barrier.round;
    return;
  }
  thread->barrier = &barrier, thread->round = barrier.round;
  yield();
}

unsigned in_turn(unsigned number, unsigned count) { return stand_in_is_reversed ? count - 1 - number : number; }

// Runs each warp until none of its threads can go on. Returns whether any did.
bool advance_block(size_t& left) {
  bool has_moved = false;
  for (unsigned first = 0; first < grid->threads;) {
    bool warp_has_moved = false;
    for (unsigned i = first; i < first + 32; ++i) {
      thread = &block->threads[threadIdx.x = in_turn(i, grid->threads)];
      if (thread->is_done || (thread->barrier && thread->barrier->round == thread->round)) continue;
      thread->barrier = nullptr, thread->has_paused = false;
      resume();
      left -= thread->is_done;
      warp_has_moved |= !thread->has_paused;
    }
    has_moved |= warp_has_moved;
    first += 32 * !warp_has_moved;
  }
  return has_moved;
}

bool run_together(unsigned first, unsigned count, char* stacks) {
  std::vector<Block> blocks(count);
  for (Block& each : blocks) {
    if (posix_memalign((void**)&each.on_chip, 16, grid->shared_bytes)) abort();
    memset(each.on_chip, 255, grid->shared_bytes);
    each.threads.resize(grid->threads);
    for (Thread& one : each.threads) one.stack = stacks, stacks += kStackBytes;
  }
  size_t left = size_t(count) * grid->threads;
  // A thread that pauses may first have let another block go on.
  for (int idle_turns = 0; left && idle_turns < 3;) {
    ++idle_turns;
    for (unsigned i = 0; i < count; ++i) {
      block = &blocks[in_turn(i, count)], on_chip = block->on_chip;
      blockIdx.x = first + in_turn(i, count);
      if (advance_block(left)) idle_turns = 0;
    }
  }
  for (Block& each : blocks) free(each.on_chip);
  return !left;
}

}  // namespace

void stand_in_wait_for_block() { wait(block->all, grid->threads); }

void stand_in_wait_at(int barrier, int threads) {
  if (barrier < 1 || barrier > 15 || threads % 32) abort();
  wait(block->numbered[barrier], threads);
}

const double* stand_in_exchange(double own) {
  const unsigned number = threadIdx.x;
  double* values = block->exchanged[thread->exchanges++ % 2];
  values[number] = own;
  wait(block->warps[number / 32], 32);
  return values + number / 32 * 32;
}

void stand_in_pause() {
  thread->has_paused = true;
  yield();
}

void stand_in_start_copy(char* to, const char* from, int bytes) {
  const bool is_inside = to >= on_chip && to + 16 <= on_chip + grid->shared_bytes;
  if ((size_t(to) | size_t(from)) % 16 || !is_inside || bytes < 1 || bytes > 16) abort();
  thread->copies.push_back({to, from, bytes});
  stand_in_bytes_read += bytes;
}

void stand_in_finish_copies() {
  for (auto [to, from, bytes] : thread->copies) memcpy(memset(to, 0, 16), from, bytes);
  thread->copies.clear();
}

bool run_grid(const Grid& given) {
  grid = &given, gridDim.x = given.blocks;
  const unsigned at_once = given.together ? given.blocks : 1;
  const size_t bytes = kStackBytes * given.threads * at_once;
  char* stacks = (char*)mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  bool has_ended = true;
  for (unsigned i = 0; has_ended && i < given.blocks; i += at_once) {
    has_ended = run_together(given.together ? 0 : in_turn(i, given.blocks), at_once, stacks);
  }
  munmap(stacks, bytes);
  return has_ended;
}
