// The general KKT factorization, which needs no stages.
#pragma once

#include "linalg/kkt.hpp"
#include "linalg/kkt_front.hpp"
#include "linalg/kkt_ordering.hpp"

namespace dynopt::kkt {

/// Multifrontal LDL' with threshold pivoting and delayed pivots (Duff and Reid 1983).
class Multifrontal {
 public:
  /// The Jacobian's values only guide the ordering.
  Multifrontal(const NlpStructure& structure, std::span<const double> jacobian);

  Inertia factor(const KktValues& values, double threshold);
  void solve(std::span<double> x);

 private:
  struct Entry {
    int row, column, source;  // places in its front; index among Hessian, then Jacobian, values
  };
  struct Contribution {
    int size, delayed;
  };
  template <class Visit>
  void for_each_entry(const Visit& visit) const;
  bool equilibrate(const KktValues& values);
  void assemble(int index);
  void add_contribution(int& next_delayed);
  void push_contribution(int keep);

  const NlpStructure& structure_;
  AssemblyTree tree_;
  Buckets<Entry> entries_;
  std::vector<double> scale_, largest_, diagonal_, off_diagonal_, magnitudes_;
  Front front_;
  FrontFactors factors_;
  std::vector<int> place_;

  // The stack of Schur complements that wait for their parents, as packed triangles.
  std::vector<Contribution> waiting_;
  std::vector<double> waiting_values_;
  std::vector<int> waiting_unknowns_;
};

}  // namespace dynopt::kkt
