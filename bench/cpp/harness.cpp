// Runs the benchmarks whose names contain the first argument, or all of them.
#include "harness.hpp"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstring>

#include "base/simd.hpp"

namespace dynopt::bench {
namespace {

double best_seconds(const std::function<void()>& work) {
  using Clock = std::chrono::steady_clock;
  double best = 1e300;
  int calls = 1;
  const auto deadline = Clock::now() + std::chrono::milliseconds(150);
  for (int round = 0; round < 3 || Clock::now() < deadline; ++round) {
    const auto start = Clock::now();
    for (int i = 0; i < calls; ++i) work();
    const double seconds = std::chrono::duration<double>(Clock::now() - start).count();
    best = std::min(best, seconds / calls);
    if (seconds < 2e-4) calls *= 2;
  }
  return best;
}

// Independent chains of multiply-adds that never leave the registers.
double measure_peak() {
  constexpr int kChains = 12;
  constexpr int kRounds = 100000;
  volatile double seed = 0.999;
  const double seconds = best_seconds([&] {
    vectorized([&] {
      const Vec4 factor = splat4(seed);
      Vec4 chains[kChains];
      for (int i = 0; i < kChains; ++i) chains[i] = splat4(i);
      for (int round = 0; round < kRounds; ++round) {
        for (auto& chain : chains) chain = chain * factor + factor;
      }
      double total = 0;
      for (const auto& chain : chains) total += sum4(chain);
      seed = total > 0 ? 0.999 : 0.998;
    });
  });
  return 8.0 * kChains * kRounds / seconds;
}

double peak_flops() {
  static const double peak = measure_peak();
  return peak;
}

}  // namespace

void report(const std::string& label, double flops, const std::function<void()>& work) {
  const double seconds = best_seconds(work);
  std::printf("| %s | %.4g | %.3g | %.2f | %.1f%% |\n", label.c_str(), seconds * 1e6, flops,
              flops / seconds * 1e-9, 100 * flops / seconds / peak_flops());
}

}  // namespace dynopt::bench

int main(int argc, char** argv) {
  using namespace dynopt::bench;
  std::printf("Measured peak of one core: %.1f Gflop/s (%s).\n\n", peak_flops() * 1e-9,
              dynopt::uses_avx2() ? "AVX2" : "baseline");
  std::printf("| Kernel | Time (us) | Operations | Gflop/s | Of peak |\n|---|--:|--:|--:|--:|\n");
  for (const auto* benchmark : Benchmark::all()) {
    if (argc == 1 || std::strstr(benchmark->name, argv[1]) != nullptr) benchmark->body();
  }
}
