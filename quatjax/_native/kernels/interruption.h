// Lets Ctrl-C end a long call, on all of its threads.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <exception>
#include <functional>
#include <thread>
#include <utility>

namespace quatjax {

struct Interrupted : std::exception {};

// One for each call that can be interrupted. Only the thread that made it asks `is_asked_to_stop`.
class Watch {
 public:
  explicit Watch(std::function<bool()> is_asked_to_stop) : is_asked_to_stop_(std::move(is_asked_to_stop)) {}

  bool has_stopped() {
    if (!stopped_ && std::this_thread::get_id() == owner_ && Clock::now() > next_) {
      stopped_ = is_asked_to_stop_(), next_ = Clock::now() + kInterval;
    }
    return stopped_;
  }

  // That of the call for which this thread works, if any.
  static inline thread_local Watch* current = nullptr;

  class Scope {
   public:
    explicit Scope(Watch* watch) : before_(std::exchange(current, watch)) {}
    Scope(const Scope&) = delete;
    ~Scope() { current = before_; }

   private:
    Watch* before_;
  };

 private:
  using Clock = std::chrono::steady_clock;
  // Asking takes Python's lock, which another thread may keep for 5 ms.
  static constexpr std::chrono::milliseconds kInterval{60};

  std::function<bool()> is_asked_to_stop_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + kInterval;
  std::atomic<bool> stopped_{false};
};

// Any loop that may run for more than some tens of milliseconds calls this. It reads the clock.
inline void stop_if_interrupted() {
  if (Watch::current && Watch::current->has_stopped()) throw Interrupted{};
}

// The same for each step of a loop whose steps are short.
inline void stop_if_interrupted(int64_t step) {
  if ((step & 0x3fff) == 0x3fff) stop_if_interrupted();
}

// Clearing the memory for millions of points takes long enough to need it too.
template <class Vector>
void resize_interruptibly(Vector& vector, int64_t size) {
  vector.reserve(size);
  for (int64_t done = vector.size() + (1 << 16); done < size; done += 1 << 16)
    vector.resize(done), stop_if_interrupted();
  vector.resize(size);
}

}  // namespace quatjax
