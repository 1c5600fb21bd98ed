// Sparse substitutions as lists of steps, run on four stages at a time.
#pragma once

#include <span>
#include <vector>

#include "base/simd.hpp"

namespace dynopt::kkt {

constexpr int kLanes = 4;

/// One number of each of four stages.
struct alignas(32) Lanes {
  Vec4 v;
};

/// numbers[number] * work[source].
struct Term {
  int number, source;
};

/// work[target] = (work[start] - the sum of the next `terms` terms) * numbers[scale].
struct Step {
  int target, start, scale, terms;
};

struct StepList {
  static constexpr int kWidest = 8;

  /// Each of the `rows` rows of `work` has `width` columns.
  void run(const Lanes* numbers, Lanes* work, int width) const;

  /// The steps that lead from the `inputs` to the `outputs` when all other rows start at zero. They
  /// go depth first and reuse rows, so that a large stage works within the cache. They expect zeros
  /// in row 0 and the inputs after it, and `outputs` is changed to where they leave those.
  [[nodiscard]] StepList restricted(std::span<const int> inputs, std::span<int> outputs) const;

  int rows = 0;
  std::vector<Step> steps;
  std::vector<Term> terms;
};

}  // namespace dynopt::kkt
