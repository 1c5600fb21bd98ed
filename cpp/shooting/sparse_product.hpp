// The product of two sparse matrices whose patterns never change.
#pragma once

#include <span>
#include <vector>

namespace dynopt::shooting {

/// Triplets in any order; repeated entries add up.
struct Triplets {
  std::span<const int> rows, columns;
};

/// Row by row, as in Gustavson, "Two fast algorithms for sparse matrices", ACM TOMS 4 (1978).
class SparseProduct {
 public:
  /// With `lower`, only entries with row >= column are formed. Throws std::invalid_argument for a
  /// negative index.
  SparseProduct(Triplets left, Triplets right, bool lower);

  std::size_t left_entries() const { return left_.sources.size(); }
  std::size_t right_entries() const { return right_.sources.size(); }

  void multiply(std::span<const double> left, std::span<const double> right, std::span<double> out);

  std::vector<int> rows, columns;  // of the product, by rows

 private:
  /// Sorted by row and then by column; `sources` are the places among the triplets.
  struct ByRows {
    ByRows(Triplets triplets, int least_rows);
    std::vector<int> starts, columns, sources;
    int width = 0;
  };

  void spread_rows();
  void add_row(double factor, int row, int limit);

  ByRows left_, right_;
  bool lower_;
  // The right values by rows. A row that is fairly full is stored with its zeros, over that span.
  std::vector<int> dense_spans_;
  std::vector<std::size_t> places_;
  std::vector<double> spread_, sums_;
};

}  // namespace dynopt::shooting
