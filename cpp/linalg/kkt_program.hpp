// The elimination of a stage's inner unknowns, for four stages of one pattern at a time.
#pragma once

#include <array>

#include "linalg/kkt_stages.hpp"
#include "linalg/kkt_steps.hpp"
#include "linalg/markowitz.hpp"

namespace dynopt::kkt {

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
  StageProgram(const StagePattern& pattern, const std::vector<Pivot>& pivots);

  /// How many numbers a stage needs.
  [[nodiscard]] int size() const { return at_.factors + length(columns_); }

  /// Factors `block` into `numbers`, with one item of `work` for each of its rows and columns.
  /// Returns each lane's growth, |L||U| over |A| in the worst row; it is huge for a singular block.
  std::array<double, kLanes> factor(const Lanes* block, Lanes* numbers, Lanes* work) const;

  /// Fills in the Schur complement and the transfer matrix.
  void condense(Lanes* numbers, std::vector<Lanes>& work) const;

  /// `work` holds the stage's unknowns, the forces on its interface, the inner unknowns' right-hand
  /// side, and a zero. Given the interface's unknowns, this finds the others and the forces.
  void solve(const Lanes* numbers, Lanes* work) const { solution_.run(numbers, work, 1); }

 private:
  /// What answers the interface's unknowns from `first` on, in the order of `interface_`: the
  /// forces on those same unknowns, and then the exported variables.
  struct Response {
    int first;
    StepList steps;
    std::vector<int> outputs;
  };
  struct FactorRow {
    int first, diagonal, end;  // in `columns_`: L, the pivot's reciprocal, and the unit triangle U
  };
  void write_steps(const StagePattern& pattern, const std::vector<Pivot>& pivots);
  void write_responses(const StagePattern& pattern, std::span<const int> row_place);
  [[nodiscard]] int panel_start(int panel) const { return length(interface_) * panel / panels_; }

  Offsets at_;
  int panels_;
  std::vector<FactorRow> rows_;
  std::vector<int> columns_;  // in pivot order
  Buckets<Term> block_rows_;  // entry of the block, and column in pivot order
  StepList solution_;
  std::vector<int> interface_;
  std::vector<Response> responses_;
};

}  // namespace dynopt::kkt
