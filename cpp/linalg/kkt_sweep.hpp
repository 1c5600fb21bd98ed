// The stagewise KKT factorization.
#pragma once

#include "linalg/kkt_condenser.hpp"
#include "linalg/kkt_front.hpp"

namespace dynopt::kkt {

/// Condenses the stages, and eliminates the links from the last stage to the first. This is the
/// Riccati recursion (Rao, Wright and Rawlings 1998) on a front that also carries held controls,
/// border unknowns, and whatever has no stable pivot yet.
class Sweep {
 public:
  Sweep(const NlpStructure& structure, StageLayout layout);
  Sweep(const Sweep&) = delete;
  Sweep& operator=(const Sweep&) = delete;

  Condenser& condenser() { return condenser_; }

  /// Call it once the condenser has its LU factors. Gives nothing if it cannot tell the inertia.
  std::optional<Inertia> factor(const KktValues& values);

  void solve(std::span<const double> right_side, std::span<double> x);

  /// The largest residual of the last solve in the links' rows. The others have none to speak of
  /// while the condenser is stable.
  double residual(const KktValues& values, std::span<const double> right_side,
                  std::span<const double> x);

 private:
  /// What replaced a stage's exported variables: their rows of the later front, and then their
  /// derivatives by the unknowns of the stage's own front.
  struct Substitution {
    std::size_t numbers, links;
    int exports, later_size, size;
  };
  struct Parts {
    Rows curvature, transfer;
    const int *later_links, *links;
  };
  Parts parts(const Substitution& substitution);
  std::optional<Inertia> eliminate_links(const KktValues& values);
  void open_front(int stage, const KktValues& values);
  void substitute(int stage);
  void pass_back(int stage);
  void pass_on(int stage);

  StageLayout layout_;
  Condenser condenser_;
  Front front_, later_;
  FrontFactors factors_;
  std::vector<Substitution> substitutions_;
  std::vector<double> numbers_, scratch_, solution_, residual_;
  std::vector<int> links_, place_, places_;
  std::size_t numbers_used_ = 0, links_used_ = 0;
};

}  // namespace dynopt::kkt
