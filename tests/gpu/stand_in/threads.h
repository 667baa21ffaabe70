#pragma once

struct Grid {
  void (*run_thread)(const void* argument);
  const void* argument;
  unsigned blocks, threads, shared_bytes;
  // Whether all blocks run at once, as under a cooperative launch.
  bool together;
};

// Runs every thread to its end. False means that some wait for each other for ever.
bool run_grid(const Grid& grid);
