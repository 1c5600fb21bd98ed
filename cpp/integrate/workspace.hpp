// The solution being advanced, and the operations on it that all methods share.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "integrate/independent.hpp"
#include "integrate/options.hpp"
#include "integrate/system.hpp"

namespace dynopt::integrate {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

/// A method advances the variables and their sensitivities by the same formulas.
enum Part { kState, kSensitivity };

/// One part of the solution: a row for each variable, of width 1 or one entry for each direction.
struct Block {
  Block(int rows, int columns)
      : width(columns), length(rows * columns), y(length), slope(length), weights(length) {}

  /// The root mean square of `errors`, in units of the tolerance.
  double norm(const double* errors) const;

  int width, length;
  std::vector<double> y, slope;
  std::vector<double> weights;  // 1 / tolerance
};

/// out = the sum of weights[k] * terms[k]. A term may be `out` itself.
template <std::size_t Count>
void combine(double* out, int length, const double (&weights)[Count],
             const double* const (&terms)[Count]) {
  DYNOPT_INDEPENDENT
  for (int i = 0; i < length; ++i) {
    double sum = weights[0] * terms[0][i];
    for (std::size_t k = 1; k < Count; ++k) sum += weights[k] * terms[k][i];
    out[i] = sum;
  }
}

struct Workspace {
  Workspace(System& evaluator, Options settings, int direction_count);

  /// False if a value is not finite.
  bool residual(std::span<const Point> points, double* values);
  /// Entries that are not finite, as of a square root at zero, come back as zero.
  void jacobian(std::span<const Point> points, double* values);
  /// The residual of the sensitivity equations: F_y s + F_y' s' + F_p seeds.
  void linearized_residual(const double* jacobian_values, const double* s, const double* s_slope,
                           double* values) const;

  double tolerance(int variable, double magnitude) const {
    constexpr double kLeast = 1e-140;  // keeps the squares of weighted errors finite
    return options.atol[variable] + kLeast + noise[variable] +
           options.rtol[variable] * std::max(magnitude, options.peak_share * peak[variable]);
  }
  /// Sets a part's weights for a step of h that ends near `final_y`. The state's must be set first.
  void weigh(Part part, double h, const double* final_y);
  /// The sum of the magnitudes of the terms of one equation at the present point.
  double terms(const double* jacobian_values, int row) const;
  /// Puts a floor under each state's tolerance, at the rounding of its own equation in a step with
  /// y' = shift y + ... For the other equations, writes plausible rounding errors to `errors`.
  void set_state_noise(const double* jacobian_values, double shift, double* errors);
  /// The same for the algebraic variables, from the effect that those errors have on them.
  void set_algebraic_noise(const double* effects);
  /// A cautious first step, from how fast the variables start to move.
  double first_step() const;

  /// Notes why an attempt failed, in case it is the last. Returns false.
  bool blame(Status status, int variable);
  /// Blames the variable with the largest weighted error.
  bool blame_largest(Part part, const double* errors);

  Point point() const { return {t, blocks[kState].y.data(), blocks[kState].slope.data()}; }

  System& system;
  const Description& description;
  const Structure& structure;
  Options options;
  int size, directions;
  bool has_algebraics;
  int highest_index;
  double rtol;  // the tightest

  double t = 0, end = 0;
  double horizon = 1;  // the signed length of the whole simulation
  /// Whether the slopes and algebraic variables are only estimates, as after a start of high index.
  bool estimated = false;
  std::array<Block, 2> blocks;
  std::vector<double> seeds;            // d p / d direction, in rows like the sensitivities
  std::vector<double> direction_sizes;  // how large a change along each direction is typical
  std::vector<double> peak;             // the largest |y| so far
  std::vector<double> noise;            // errors that no step size can remove
  Outcome outcome;
};

/// Decides when a simplified Newton iteration has converged or failed, by its rate of contraction
/// (Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.8).
class NewtonMonitor {
 public:
  enum Verdict { kContinue, kConverged, kFailed };

  /// `expected_rate` judges the first correction; 1 means that nothing is known.
  NewtonMonitor(double tolerance, int limit, double expected_rate)
      : rate(expected_rate), tolerance_(tolerance), limit_(limit) {}

  Verdict judge(double correction_norm);

  double rate;
  int iterations = 0;

 private:
  double tolerance_, previous_ = 0;
  int limit_;
};

}  // namespace dynopt::integrate
