// Works the thread pool from several callers at once, with exceptions, nested loops and a fork.
#include <sys/wait.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <vector>

#include "bindings/pool.h"

namespace {

void expect(bool holds, const char* what) {
  if (!holds) std::printf("failed: %s\n", what), std::exit(1);
}

void work(int rounds, int64_t count) {
  const quatjax::Threads threads = quatjax::pooled_threads(count);
  for (int round = 0; round < rounds; ++round) {
    std::vector<int> visits(round % 50 * 7);
    threads.for_each_apart(visits.size(), 7, [&](int64_t begin, int64_t end) {
      threads.for_each(end - begin, 2, [&](int64_t first, int64_t last) {
        for (int64_t i = first; i < last; ++i) ++visits[begin + i];
      });
    });
    for (int times : visits) expect(times == 1, "every index is visited once");

    bool thrown = false;
    try {
      threads.for_each(40, 1, [&](int64_t piece, int64_t) {
        std::this_thread::yield();
        if (piece >= round % 40) throw std::length_error("planted");
      });
    } catch (const std::length_error&) {
      thrown = true;
    }
    expect(thrown, "an exception reaches the caller");
  }
}

}  // namespace

int main() {
  std::vector<std::thread> callers;
  for (int count : {2, 3, 4, 4}) callers.emplace_back(work, 400, count);
  for (std::thread& caller : callers) caller.join();
  const pid_t child = fork();
  if (!child) work(50, 3), _exit(0);
  int status = 1;
  waitpid(child, &status, 0);
  expect(status == 0, "a forked child works");
}
