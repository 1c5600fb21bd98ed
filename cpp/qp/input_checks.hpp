// Checks of a quadratic program's numbers, quick enough to run on every solve.
#pragma once

#include <span>

#include "qp/dual_active_set.hpp"

namespace dynopt::qp {

/// Whether the values are finite, and small enough to square.
bool is_finite(std::span<const double> values);

/// Whether a square matrix is finite, and symmetric to rounding error.
bool is_symmetric(Rows matrix);

/// Whether the rows are finite, and each pair of bounds admits a finite value.
bool is_valid(const Constraints& constraints);

}  // namespace dynopt::qp
