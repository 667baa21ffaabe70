// Shares a loop out among the threads that the caller lends: XLA's, or our own pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <thread>
#include <utility>

#include "kernels/interruption.h"

namespace quatjax {

struct Threads {
  int64_t count = 1;
  std::function<void(std::function<void()>)> schedule;

  // `for_each` for a kernel that fills fresh results, in pieces of `least` or a multiple. Long
  // pieces stream better, up to a length that Ctrl-C need not wait for. The threads work far
  // apart, or two would clear the same huge page.
  template <class Body>
  void for_each_apart(int64_t size, int64_t least, const Body& body) const {
    const int64_t ways = std::max<int64_t>(1, count);
    const int64_t grain = least * std::clamp<int64_t>(size / (32 * ways * least), 1, 256);
    const int64_t pieces = (size + grain - 1) / grain, stretch = (pieces + ways - 1) / ways;
    for_each(pieces <= ways ? pieces : stretch * ways, 1, [&](int64_t turn, int64_t) {
      const int64_t begin = (turn % ways * stretch + turn / ways) * grain;
      if (begin < size) body(begin, std::min(size, begin + grain));
    });
  }

  // Calls body(begin, end) on pieces of [0, size), each at most `grain` long. If a piece throws,
  // on any thread, the rest are dropped and the first exception is thrown again here.
  template <class Body>
  void for_each(int64_t size, int64_t grain, const Body& body) const {
    share_out(size, grain, std::cref(body));
  }

 private:
  struct Progress {
    std::atomic<int64_t> next{0}, done{0};
    std::atomic<bool> failed{false};
    std::exception_ptr failure;
  };

  void share_out(int64_t size, int64_t grain, const std::function<void(int64_t, int64_t)>& body) const {
    const int64_t pieces = (size + grain - 1) / grain;
    if (pieces <= 1 || count <= 1) {
      for (int64_t i = 0; i < size; i += grain) {
        if (i) stop_if_interrupted();
        body(i, std::min(size, i + grain));
      }
      return;
    }
    // The caller works too and waits only for pieces under way, so a busy pool cannot deadlock
    // it. A helper that starts late finds nothing left and never touches `body`.
    auto progress = std::make_shared<Progress>();
    Watch* const watch = Watch::current;
    auto work = [=, &body] {
      const Watch::Scope scope(watch);
      for (int64_t i; (i = progress->next++) < pieces; ++progress->done) {
        try {
          if (progress->failed) continue;
          stop_if_interrupted();
          body(i * grain, std::min(size, (i + 1) * grain));
        } catch (...) {
          if (!progress->failed.exchange(true)) progress->failure = std::current_exception();
        }
      }
    };
    try {
      for (int64_t i = 1; i < std::min(count, pieces); ++i) schedule(work);
    } catch (const std::exception&) {
      // There is no room for a further thread, so those that we have do its share.
    }
    work();
    while (progress->done < pieces) {
      if (watch) watch->has_stopped();
      std::this_thread::yield();
    }
    if (progress->failed) std::rethrow_exception(std::exchange(progress->failure, nullptr));
  }
};

}  // namespace quatjax
