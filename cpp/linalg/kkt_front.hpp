// Partial LDL' factorization of a dense symmetric indefinite matrix.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "linalg/kkt_dense.hpp"

namespace dynopt::kkt {

/// The lower triangle of a symmetric matrix, by rows that are padded to whole vectors. What lies
/// above the diagonal is scratch.
struct Front {
  /// Makes a zero matrix. The caller fills in `unknowns` and `magnitudes`.
  void reset(int new_size);
  double* row(int i) { return values.data() + static_cast<std::size_t>(i) * stride; }
  double& at(int i, int j) { return row(std::max(i, j))[std::min(i, j)]; }

  int size = 0, stride = 0;
  std::vector<double> values;
  std::vector<int> unknowns;       // each row's place in the whole system
  std::vector<double> magnitudes;  // the sum of |terms| in each diagonal entry, to tell noise by
};

/// A pivot is stable if its multipliers are at most 1 / `threshold`. Unknowns below `lenient_below`
/// that have no such pivot may settle for the `lenient` threshold instead of being delayed. The
/// threshold falls while the delayed unknowns outnumber the kept ones by more than `crowd`.
struct PivotRule {
  double threshold;
  int crowd;
  double lenient = 1;
  int lenient_below = 0;
};

/// The pivots taken from a sequence of fronts.
class FrontFactors {
 public:
  /// Makes room for the fronts that `each(foretell)` announces with `foretell(size, keep)`.
  template <class Each>
  void reserve(const Each& each) {
    std::size_t steps = 0, rows = 0, unknowns = 0, pivots = 0;
    each([&](std::size_t size, std::size_t keep) {
      ++steps;
      rows += (size - keep) * (size + 3);
      unknowns += size;
      pivots += size - keep;
    });
    steps_.reserve(steps);
    rows_.reserve(2 * rows);  // for delays; what is never written costs no memory
    unknowns_.reserve(2 * unknowns);
    pivots_.reserve(pivots);
  }

  void clear();

  /// Eliminates those unknowns from `keep` on that have a stable pivot, last first, and leaves the
  /// Schur complement in the shrunken front with the delayed unknowns at its end. Pivots are 1x1 or
  /// 2x2 (Duff and Reid 1983). Returns false if the whole matrix must be singular.
  bool eliminate(Front& front, int keep, const PivotRule& rule);

  /// The substitutions for one call of `eliminate`, counted from 0, on the whole system's vector.
  void forward(int step, double* x);
  void backward(int step, double* x);

  [[nodiscard]] int negative() const { return negative_; }
  /// Whether cancellation left so little of some pivot that its sign may be wrong.
  [[nodiscard]] bool doubtful() const { return doubtful_; }

  /// A row of the inverse of D. `partner` is +1 or -1 in a 2x2 pivot, and 0 otherwise.
  struct Pivot {
    double diagonal, coupling;
    int partner;
  };

 private:
  struct Step {
    std::size_t rows, unknowns;
    int pivots, size, remaining;
  };
  void record(Front& front, int size);

  std::vector<Step> steps_;
  std::vector<double> rows_;  // of D L', each padded with zeros
  std::vector<int> unknowns_;
  std::vector<Pivot> pivots_;
  std::size_t rows_used_ = 0;
  std::vector<double> scratch_;
  int negative_ = 0;
  bool doubtful_ = false;
};

}  // namespace dynopt::kkt
