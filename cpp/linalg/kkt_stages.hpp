// Divides a KKT matrix into stages, from its pattern and labels alone.
#pragma once

#include <compare>
#include <optional>
#include <utility>

#include "linalg/kkt_buckets.hpp"
#include "linalg/structure.hpp"

namespace dynopt::kkt {

/// A stage's own matrix. Its unknowns are numbered: dependent variables, defining rows, folded
/// rows, and then the interface, which is whatever else its entries touch.
struct StagePattern {
  int dependents = 0, folded = 0, interface = 0;
  std::vector<int> exported;  // the dependent variables in later stages' interfaces
  std::vector<std::pair<int, int>> couplings;  // entries outside the square block, one triangle
  std::vector<std::pair<int, int>> block;      // of the defining rows and dependent variables

  [[nodiscard]] int inner() const { return 2 * dependents + folded; }
  auto operator<=>(const StagePattern&) const = default;
};

/// Consecutive triplets. Those of the Hessian are counted after the Jacobian's.
struct Run {
  int first, count;
};

/// Unknowns are the variables and then the constraints. Those that the sweep sees are called links,
/// and have a numbering of their own in the same order: the exported variables, and all unknowns
/// that are inner to no stage.
struct StageLayout {
  struct Stage {
    int pattern, slots;
    int keep;       // links at the start of its front that earlier stages use
    int rows_seen;  // constraints in this front or a later stage's
  };
  std::vector<Stage> stages;
  std::vector<StagePattern> patterns;
  Buckets<Run> runs;       // each stage's triplets
  Buckets<int> slots;      // for each such triplet its entry: a coupling, or after them the block's
  Buckets<int> inner;      // unknowns
  Buckets<int> interface;  // links
  Buckets<int> exports;    // links
  Buckets<int> fronts;     // links, from the last stage on; each starts with the next's exports
  std::vector<int> link_unknown;
  std::vector<std::uint8_t> link_exported;
  int variable_links = 0;

  [[nodiscard]] std::span<const int> front(int stage) const {
    return fronts[length(stages) - 1 - stage];
  }
};

/// A `foldable` row has a dual term, and is eliminated with its stage if no later stage touches it.
/// Gives nothing if the labels would not lead to small fronts.
std::optional<StageLayout> lay_out_stages(const NlpStructure& structure,
                                          std::span<const std::uint8_t> foldable);

}  // namespace dynopt::kkt
