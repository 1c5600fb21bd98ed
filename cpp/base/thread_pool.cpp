#include "base/thread_pool.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace dynopt {
namespace {

constexpr int kMostHelpers = 255;

class Loop {
 public:
  Loop(int count, const std::function<void(int, int)>& body) : count_(count), body_(body) {}

  void work(int worker) {
    for (long index = next_++; index < count_; index = next_++) {
      try {
        body_(static_cast<int>(index), worker);
      } catch (...) {
        next_ = count_;
        const std::scoped_lock lock(error_mutex_);
        if (error_ && error_index_ < index) continue;
        error_ = std::current_exception();
        error_index_ = index;
      }
    }
  }

  void rethrow() const {
    if (error_) std::rethrow_exception(error_);
  }

  int wanted = 0, joined = 0, working = 0;  // helpers; guarded by the pool's mutex

 private:
  int count_;
  const std::function<void(int, int)>& body_;
  std::atomic<long> next_ = 0;
  std::mutex error_mutex_;
  std::exception_ptr error_;
  long error_index_ = 0;
};

// The caller works too and waits only for helpers that have joined, so a busy pool cannot block it.
class Pool {
 public:
  void run(Loop& loop) {
    std::unique_lock lock(mutex_);
    demand_ += loop.wanted;
    grow();
    open_.push_back(&loop);
    lock.unlock();
    for (int i = 0; i < loop.wanted; ++i) posted_.notify_one();
    loop.work(0);
    lock.lock();
    std::erase(open_, &loop);
    left_.wait(lock, [&] { return loop.working == 0; });
    demand_ -= loop.wanted;
  }

 private:
  void grow() {
    for (; helpers_ < std::min(demand_, kMostHelpers); ++helpers_) {
      try {
        std::thread([this] { serve(); }).detach();
      } catch (const std::system_error&) {
        return;  // the system allows no more threads, and fewer will do
      }
    }
  }

  void serve() {
    std::unique_lock lock(mutex_);
    while (true) {
      posted_.wait(lock, [this] { return !open_.empty(); });
      Loop& loop = *open_.back();
      const int worker = ++loop.joined;
      if (worker == loop.wanted) open_.pop_back();
      ++loop.working;
      lock.unlock();
      loop.work(worker);
      lock.lock();
      if (--loop.working == 0) left_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_, left_;
  std::vector<Loop*> open_;
  int helpers_ = 0, demand_ = 0;
};

// Never destroyed, as its threads outlive main. A forked child has none of them and starts afresh.
Pool& pool() {
  static Pool* current = [] {
    pthread_atfork(nullptr, nullptr, [] { current = new Pool; });
    return new Pool;
  }();
  return *current;
}

}  // namespace

void parallel_for(int count, int threads, const std::function<void(int, int)>& body) {
  if (threads <= 1 || count <= 1) {
    for (int index = 0; index < count; ++index) body(index, 0);
    return;
  }
  Loop loop(count, body);
  loop.wanted = std::min(threads, count) - 1;
  pool().run(loop);
  loop.rethrow();
}

}  // namespace dynopt
