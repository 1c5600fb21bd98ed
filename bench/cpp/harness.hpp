// Times a kernel and reports it against its operation count and the machine's peak.
#pragma once

#include <functional>
#include <string>
#include <vector>

namespace dynopt::bench {

/// Declare one at file scope: `const Benchmark name("kernel", [] { report(...); });`
struct Benchmark {
  Benchmark(const char* title, void (*run)()) : name(title), body(run) { all().push_back(this); }
  static std::vector<const Benchmark*>& all() {
    static std::vector<const Benchmark*> benchmarks;
    return benchmarks;
  }
  const char* name;
  void (*body)();
};

/// Prints a table row with the best time of `work`, which does `flops` floating-point operations.
void report(const std::string& label, double flops, const std::function<void()>& work);

}  // namespace dynopt::bench
