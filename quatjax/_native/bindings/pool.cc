#include "bindings/pool.h"

#include <pthread.h>
#include <signal.h>

#include <condition_variable>
#include <deque>
#include <mutex>

namespace quatjax {
namespace {

class Pool {
 public:
  void schedule(std::function<void()> task, int64_t helpers) {
    {
      const std::lock_guard lock(mutex_);
      if (started_ < helpers) start_helper(), ++started_;
      tasks_.push_back(std::move(task));
    }
    has_tasks_.notify_one();
  }

 private:
  void start_helper() {
    std::thread([this] {
      // Python handles signals on its own threads.
      sigset_t interrupts;
      sigemptyset(&interrupts);
      for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&interrupts, number);
      pthread_sigmask(SIG_BLOCK, &interrupts, nullptr);
      while (true) next_task()();
    }).detach();
  }

  std::function<void()> next_task() {
    std::unique_lock lock(mutex_);
    has_tasks_.wait(lock, [this] { return !tasks_.empty(); });
    std::function<void()> task = std::move(tasks_.front());
    tasks_.pop_front();
    return task;
  }

  std::mutex mutex_;
  std::condition_variable has_tasks_;
  std::deque<std::function<void()>> tasks_;
  int64_t started_ = 0;
};

// Never destroyed, since its helpers sleep in it until the process ends.
std::atomic<Pool*> current_pool{nullptr};

// A forked child has none of the helpers, and may find their lock taken. So it drops the pool.
const int kForkHandler = pthread_atfork(nullptr, nullptr, [] { current_pool = nullptr; });

Pool& pool() {
  Pool* existing = current_pool;
  if (existing) return *existing;
  auto fresh = std::make_unique<Pool>();
  return current_pool.compare_exchange_strong(existing, fresh.get()) ? *fresh.release() : *existing;
}

}  // namespace

Threads pooled_threads(int64_t count) {
  Threads threads;
  threads.count = count;
  threads.schedule = [count](auto task) { pool().schedule(std::move(task), count - 1); };
  return threads;
}

}  // namespace quatjax
