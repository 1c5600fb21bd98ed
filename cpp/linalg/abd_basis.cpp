#include "linalg/abd_basis.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"

namespace dynopt::abd {
namespace {

constexpr double kPreference = 1e3;  // how much larger a pivot must be to oust a preferred column
constexpr double kNoise = 1e-11;     // what is left of a sum, against its largest term, if it is 0
constexpr double kConditionWeight = 0.1;  // a redundant condition goes, rather than the dynamics
constexpr double kNegligible = 1e-150;

/// The rows and columns under elimination, as a dense matrix. A line of weight 0 is out of play.
struct Front {
  struct Line {
    int id;
    double weight;
  };
  struct Place {
    int row = -1, column = -1;
    double score = 0;
  };

  [[nodiscard]] int height() const { return static_cast<int>(rows.size()); }
  [[nodiscard]] int width() const { return static_cast<int>(columns.size()); }
  double* row(int i) { return value.data() + static_cast<std::size_t>(i) * columns.size(); }

  /// The better of `best` and the best pivot in column j.
  Place pivot_in(int j, Place best) {
    for (int i = 0; i < height(); ++i) {
      const double score = std::abs(row(i)[j]) * rows[i].weight * columns[j].weight;
      if (score > best.score) best = {i, j, score};
    }
    return best;
  }

  void eliminate(Place pivot) {
    rows[pivot.row].weight = columns[pivot.column].weight = 0;
    vectorized([&] {
      const double* const from = row(pivot.row);
      const double inverse = 1 / from[pivot.column];
      for (int i = 0, n = width(); i < height(); ++i) {
        double* const to = row(i);
        if (rows[i].weight == 0 || to[pivot.column] == 0) continue;
        double* const largest = largest_term.data() + (to - value.data());
        const double multiplier = to[pivot.column] * inverse;
        for (int j = 0; j < n; ++j) {
          const double term = multiplier * from[j], rest = to[j] - term;
          const double bound = std::max(largest[j], std::abs(term));
          largest[j] = bound;
          to[j] = std::abs(rest) > kNoise * bound + kNegligible ? rest : 0.0;
        }
      }
    });
  }

  /// Complete pivoting, until nothing is left.
  void eliminate_all() {
    while (true) {
      Place best;
      for (int j = 0; j < width(); ++j) {
        if (columns[j].weight > 0) best = pivot_in(j, best);
      }
      if (best.row < 0) return;
      eliminate(best);
    }
  }

  std::vector<Line> rows, columns;
  std::vector<double> value, largest_term;
};

class Selection {
 public:
  Selection(const StagedMatrix& matrix, std::span<const double> values)
      : matrix_(matrix), values_(values), place_(matrix.columns(), -1) {
    basis_.rows.resize(matrix.rows());
    basis_.columns.resize(matrix.columns());
  }

  Basis run() {
    for (stage_ = 0; stage_ < matrix_.stages; ++stage_) {
      assemble();
      take_finished(Wish::kRequired);
      take_finished(Wish::kPreferred);
      settle_surplus_rows();
      drop_spare_columns();
    }
    return std::move(basis_);
  }

 private:
  [[nodiscard]] bool finished(int j) const {
    return matrix_.last_use[front_.columns[j].id] <= stage_;
  }

  /// Joins what the last stage left with this stage's rows, each scaled to a largest entry of one.
  void assemble() {
    std::swap(front_, trial_);
    Front& old = trial_;
    const auto in_play = [](const Front::Line& line) { return line.weight > 0; };
    front_.rows.clear();
    front_.columns.clear();
    for (const Front::Line& column : old.columns) {
      if (!in_play(column)) continue;
      place_[column.id] = front_.width();
      front_.columns.push_back(column);
    }
    const auto fresh = matrix_.stage_rows[stage_];
    for (const int row : fresh) {
      for (const int k : matrix_.row_entries[row]) {
        const int column = matrix_.entries[k].column;
        if (place_[column] >= 0) continue;
        place_[column] = front_.width();
        front_.columns.push_back({column, matrix_.wish[column] == Wish::kNone ? 1 : kPreference});
      }
    }
    const std::size_t height = std::ranges::count_if(old.rows, in_play) + fresh.size();
    front_.value.assign(dense_size(height, front_.columns.size()), 0.0);
    for (int i = 0; i < old.height(); ++i) {
      if (!in_play(old.rows[i])) continue;
      double* to = front_.row(front_.height());
      for (int j = 0; j < old.width(); ++j) {
        if (in_play(old.columns[j])) *to++ = old.row(i)[j];
      }
      front_.rows.push_back({old.rows[i].id, 1});
    }
    for (const int row : fresh) {
      double* const to = front_.row(front_.height());
      for (const int k : matrix_.row_entries[row]) {
        to[place_[matrix_.entries[k].column]] += values_[matrix_.entries[k].source];
      }
      front_.rows.push_back({row, matrix_.defining[row] ? 1 : kConditionWeight});
    }
    normalize();
  }

  void normalize() {
    for (int i = 0; i < front_.height(); ++i) {
      const std::span row(front_.row(i), front_.columns.size());
      double largest = kNegligible;
      for (const double value : row) largest = std::max(largest, std::abs(value));
      for (double& value : row) value *= 1 / largest;
    }
    front_.largest_term.resize(front_.value.size());
    std::ranges::transform(front_.value, front_.largest_term.begin(),
                           [](double value) { return std::abs(value); });
  }

  void take(int j, double least_score) {
    const Front::Place pivot = front_.pivot_in(j, {.score = least_score});
    if (pivot.row < 0) return;
    basis_.rows[front_.rows[pivot.row].id] = basis_.columns[front_.columns[j].id] = 1;
    front_.eliminate(pivot);
  }

  /// The newest columns come first: they are the element's local unknowns.
  void take_finished(Wish wish) {
    for (int j = front_.width() - 1; j >= 0; --j) {
      if (finished(j) && matrix_.wish[front_.columns[j].id] == wish) take(j, 1);
    }
  }

  /// Later stages can serve at most one row for each unfinished column. If more rows wait, a trial
  /// elimination shows which finished columns they need, and which rows are redundant.
  void settle_surplus_rows() {
    int surplus = 0;
    for (const Front::Line& row : front_.rows) surplus += row.weight > 0;
    for (int j = 0; j < front_.width(); ++j) surplus -= !finished(j);
    if (surplus <= 0) return;
    trial_ = front_;
    trial_.eliminate_all();
    for (int i = 0; i < front_.height(); ++i) {
      if (trial_.rows[i].weight > 0) front_.rows[i].weight = 0;
    }
    for (int j = 0; j < front_.width(); ++j) {
      if (finished(j) && trial_.columns[j].weight == 0) take(j, 0);
    }
  }

  /// Keeps only the finished columns that complete pivoting picks; they span the others.
  void drop_spare_columns() {
    trial_ = front_;
    for (int j = 0; j < front_.width(); ++j) {
      if (!finished(j)) trial_.columns[j].weight = 0;
    }
    trial_.eliminate_all();
    for (int j = 0; j < front_.width(); ++j) {
      if (trial_.columns[j].weight > 0) front_.columns[j].weight = 0;
    }
  }

  const StagedMatrix& matrix_;
  std::span<const double> values_;
  std::vector<int> place_;
  int stage_ = 0;
  Front front_, trial_;
  Basis basis_;
};

}  // namespace

Basis choose_basis(const StagedMatrix& matrix, std::span<const double> values) {
  return Selection(matrix, values).run();
}

}  // namespace dynopt::abd
