// What a shooting program asks of the integrators.
#pragma once

#include <vector>

#include "integrate/options.hpp"
#include "integrate/traced_system.hpp"

namespace dynopt::shooting {

/// How the derivatives of a piece's outputs are found.
enum class Rule { kSensitivities, kForward, kCentral, kExponential };

/// The horizon is cut into pieces, each with its own parameters and a clock from 0 to 1. A segment
/// is a run of pieces that is integrated from one start.
///
/// The inputs of a piece are the states at its start and then the varying parameters. Its outputs
/// are the `watched` variables at each of its samples, and then its states and quadratures at the
/// end. Derivatives are taken along the directions of a segment, of which a piece depends on the
/// first `live`. Arrays named `first_...` end with the total.
struct Plan {
  std::vector<const integrate::TracedModel*> models;  // by stage, with the same variables
  integrate::Options options;
  int states = 0;
  int first_quadrature = 0, quadratures = 0;
  std::vector<int> watched;

  std::vector<int> first_piece;  // by segment
  std::vector<int> stages, live;
  std::vector<double> spans;  // the share of the horizon that each piece covers
  std::vector<int> first_sample;
  std::vector<double> shares;  // of the samples, ascending in each piece

  // The derivatives of each piece's inputs. States have them only at the start of a segment.
  std::vector<int> first_seed, seed_inputs, seed_directions;
  std::vector<double> seed_values;
  std::vector<double> input_sizes;    // pieces x inputs; a direction's size is 1
  std::vector<double> input_centres;  // a difference steps towards these, away from the bounds

  /// Whether later pieces are differentiated by their own inputs, which adjoints require.
  bool adjoint = false;
  /// How many times the tolerances are widened for first derivatives, and for second ones.
  double slope_coarseness = 1, curvature_coarseness = 1;

  const integrate::Description& description() const { return models.front()->description; }
  int inputs() const { return states + static_cast<int>(description().varying.size()); }
  int carried() const { return states + quadratures; }
  int pieces() const { return static_cast<int>(stages.size()); }
  int segments() const { return static_cast<int>(first_piece.size()) - 1; }
  /// The number of a piece's outputs that are samples.
  int sampled(int piece) const {
    return (first_sample[piece + 1] - first_sample[piece]) * static_cast<int>(watched.size());
  }
  int outputs(int piece) const { return sampled(piece) + carried(); }

  /// Throws std::invalid_argument unless the arrays fit each other.
  void check() const;
};

}  // namespace dynopt::shooting
