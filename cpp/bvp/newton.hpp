// Damped Newton iteration on the collocation equations.
#pragma once

#include "bvp/equations.hpp"

namespace dynopt::bvp {

enum class Newton { kConverged, kSlow, kStuck, kNotFinite };

/// Improves `y` and leaves its `residual`. The damping is invariant to the scale of the equations:
/// a step must shorten the next step taken with the same Jacobian (Deuflhard, Newton Methods for
/// Nonlinear Problems, section 3.3). kNotFinite means that the equations could not be factored.
Newton damped_newton(Equations& equations, Trajectory& y, std::vector<double>& residual,
                     double slope_tolerance, double condition_tolerance);

/// Takes the converged `y` on towards rounding level, for as long as the last factors get closer.
void polish(Equations& equations, Trajectory& y, std::vector<double>& residual);

}  // namespace dynopt::bvp
