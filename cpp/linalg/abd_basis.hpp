// The choice of a basis: as many columns as there are independent rows, and well conditioned.
#pragma once

#include "linalg/abd_matrix.hpp"

namespace dynopt::abd {

struct Basis {
  std::vector<std::uint8_t> rows, columns;  // masks of a square, regular submatrix
  bool operator==(const Basis&) const = default;
};

/// One sweep of Gaussian elimination over the stages. Preferred columns enter the basis as soon as
/// no later row uses them, if they have a fair pivot. Of the other finished columns, the sweep
/// carries along only the few that best span the rows not yet eliminated, so its cost is linear in
/// the stages; end conditions and growing modes take their pivots from these.
Basis choose_basis(const StagedMatrix& matrix, std::span<const double> values);

}  // namespace dynopt::abd
