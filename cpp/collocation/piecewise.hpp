// Piecewise polynomials that are stored as their values at the same nodes in every piece.
#pragma once

#include <span>

namespace dynopt {

/// The Lagrange polynomials of `nodes` at `place`. They are exact at the nodes.
void lagrange_values(std::span<const double> nodes, double place, std::span<double> values);
void lagrange_slopes(std::span<const double> nodes, double place, std::span<double> slopes);

struct Location {
  int piece;
  double place;  // from 0 to 1
};

/// A time within `resolution` of a mesh point belongs to the piece before it, or to that `after`.
Location locate(std::span<const double> mesh, double t, double resolution, bool after);

}  // namespace dynopt
