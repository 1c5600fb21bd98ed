// What the sparsity of F(t, y, y', p) says about its variables.
#pragma once

#include <cstdint>
#include <vector>

namespace dynopt::integrate {

/// Sparsity by rows. With n variables, columns [0, n) are y, [n, 2n) are y', and p follows.
struct Pattern {
  std::vector<int> starts{0};
  std::vector<int> columns;

  int rows() const { return static_cast<int>(starts.size()) - 1; }
  int entries() const { return static_cast<int>(columns.size()); }
};

struct Structure {
  std::vector<std::uint8_t> differential;  // whether a variable's slope occurs
  std::vector<std::uint8_t> constraint;    // whether an equation ties the states to each other
  std::vector<int> equation_of;            // the equation that determines each variable
  std::vector<int> index;                  // 1, 2, 3, ... for each variable
  /// The order in which slopes and algebraic variables can be found: each needs only those of its
  /// own level and below. Set only if `regular`.
  std::vector<int> level;
  /// Whether the equations give the slopes and algebraic variables without being differentiated.
  bool regular = true;
  /// If no pairing of equations and variables exists, one of each that is left over.
  int spare_equation = -1, spare_variable = -1;
};

/// Finds the offsets of Pryce, "A simple structural analysis method for DAEs", BIT 41 (2001), by
/// the algorithm of Pantelides, SIAM J. Sci. Stat. Comput. 9 (1988), and from them each variable's
/// index in the sense of Hairer, Lubich and Roche (1989).
Structure analyze(const Pattern& pattern);

}  // namespace dynopt::integrate
