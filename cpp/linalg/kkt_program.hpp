// The elimination of a stage's inner unknowns, for four stages of one pattern at a time.
#pragma once

#include <array>

#include "base/simd.hpp"
#include "linalg/kkt_stages.hpp"
#include "linalg/markowitz.hpp"

namespace dynopt::kkt {

constexpr int kLanes = 4;

/// One number of each of four stages.
struct alignas(32) Lanes {
  Vec4 v;
};

/// Where the numbers of a stage lie, after its couplings.
struct Offsets {
  explicit Offsets(const StagePattern& pattern);
  int primal, inverse_dual, one;
  int schur;     // minus the condensed matrix on the interface, as a packed triangle
  int transfer;  // the derivative of each exported variable by the interface
  int exported;  // in a solve: their values for a zero interface, and then the forces on them
  int forces;    // in a solve: what the stage adds to the interface's right-hand side
  int factors;   // L and U, whose length depends on the pivot order
};

/// A pivot order for the square block, and the sparse substitutions that follow from it.
class StageProgram {
 public:
  static constexpr int kWidest = 8;

  StageProgram(const StagePattern& pattern, const std::vector<Pivot>& pivots);

  /// How many numbers a stage needs.
  [[nodiscard]] int size() const { return factors_ + length(columns_); }

  /// Factors `block` into `numbers`, with one item of `work` for each of its rows and columns.
  /// Returns each lane's growth, |L||U| over |A| in the worst row; it is huge for a singular block.
  std::array<double, kLanes> factor(const Lanes* block, Lanes* numbers, Lanes* work) const;

  /// `work` has a row for each of the stage's unknowns, and then one for each force on the
  /// interface. Given the interface's rows, this finds the others. There are `width` columns, and
  /// no right-hand side.
  void respond(const Lanes* numbers, Lanes* work, int width) const;

  /// The same for one column. The inner unknowns' right-hand side follows in `work`, then a zero.
  void solve(const Lanes* numbers, Lanes* work) const;

 private:
  struct Term {
    int number, source;
  };
  /// work[target] = (work[start] - the sum of the terms) * numbers[scale].
  struct Step {
    int target, start, scale, terms;
  };
  struct FactorRow {
    int first, diagonal, end;  // in `columns_`: L, the pivot's reciprocal, and the unit triangle U
  };
  void write_steps(const StagePattern& pattern, const std::vector<Pivot>& pivots);
  template <int Width, bool HasRightSide>
  void run(const Lanes* numbers, Lanes* work) const;

  int factors_, right_side_;
  std::vector<FactorRow> rows_;
  std::vector<int> columns_;  // in pivot order
  Buckets<Term> block_rows_;  // entry of the block, and column in pivot order
  std::vector<Step> steps_;
  std::vector<Term> terms_;
};

}  // namespace dynopt::kkt
