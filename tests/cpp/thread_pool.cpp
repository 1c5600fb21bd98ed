#include "base/thread_pool.hpp"

#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <thread>

#include "check.hpp"

namespace dynopt::test {
namespace {

// Whether each index is visited once, and no worker is in two bodies at a time.
bool covers(int count, int threads) {
  std::vector<int> visits(count);
  std::vector<std::atomic<int>> busy(threads);
  std::atomic<bool> shared = false;
  parallel_for(count, threads, [&](int index, int worker) {
    if (++busy.at(worker) != 1) shared = true;
    ++visits[index];
    if (index % 16 == 0) std::this_thread::yield();
    --busy[worker];
  });
  return !shared && std::ranges::count(visits, 1) == count;
}

const Test coverage("thread pool: every index runs once", [] {
  for (const int count : {0, 1, 2, 100}) {
    for (const int threads : {1, 2, 5}) check(covers(count, threads));
  }
});

const Test nested("thread pool: loops may overlap and nest",
                  [] { parallel_for(8, 3, [](int, int) { check(covers(50, 2)); }); });

const Test throwing("thread pool: the lowest index's exception reaches the caller", [] {
  std::string message;
  try {
    parallel_for(100, 3, [](int index, int) {
      if (index >= 7) throw std::runtime_error(std::to_string(index));
    });
  } catch (const std::runtime_error& error) {
    message = error.what();
  }
  check(message == "7" && covers(10, 3));
});

const Test forked("thread pool: a forked child can use it", [] {
  check(covers(10, 2));
  const pid_t child = fork();
  if (child == 0) _exit(covers(50, 2) ? 0 : 1);
  int status = -1;
  check(waitpid(child, &status, 0) == child && status == 0);
});

}  // namespace
}  // namespace dynopt::test
