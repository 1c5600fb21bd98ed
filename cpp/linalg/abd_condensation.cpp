#include "linalg/abd_condensation.hpp"

#include <algorithm>

namespace dynopt::abd {
namespace {

constexpr std::size_t kLargestDenseStage = 200;
constexpr int kInputsAtOnce = 16;

template <class T>
T* row_of(T* matrix, int row, int count) {
  return matrix + static_cast<std::ptrdiff_t>(row) * count;
}

void subtract_row(double* to, double multiplier, const double* from, int count) {
  for (int c = 0; c < count; ++c) to[c] -= multiplier * from[c];
}

void gather(const double* from, std::span<const int> rows, int count, std::vector<double>& to) {
  to.resize(rows.size() * count);
  for (int i = 0; i < static_cast<int>(rows.size()); ++i) {
    std::copy_n(row_of(from, rows[i], count), count, row_of(to.data(), i, count));
  }
}

}  // namespace

std::vector<CondensedStage> CondensedStage::condense(LabelledMatrix& matrix,
                                                     std::span<const std::uint8_t> keep_dense) {
  std::vector<int> row_key = matrix.row_stage, column_key = matrix.column_stage;
  for (int i = 0; i < matrix.rows(); ++i) {
    if (!matrix.defining[i]) row_key[i] = -1;
  }
  for (int j = 0; j < matrix.columns(); ++j) {
    if (matrix.wish[j] == Wish::kNone) column_key[j] = -1;
  }
  const Groups rows(row_key, matrix.stages), variables(column_key, matrix.stages);
  std::vector<int> large;
  for (int s = 0; s < matrix.stages; ++s) {
    const std::size_t size = rows[s].size();
    if (size > kLargestDenseStage && size == variables[s].size() && !keep_dense[s]) {
      large.push_back(s);
    }
  }
  if (large.empty()) return {};

  std::vector<std::uint8_t> shared(matrix.columns()), replaced(matrix.rows());
  for (const Entry& entry : matrix.entries) {
    if (row_key[entry.row] != column_key[entry.column]) shared[entry.column] = 1;
  }
  const Groups row_entries = entries_by_row(matrix);
  std::vector<int> place(matrix.columns(), -1);
  std::vector<CondensedStage> stages;
  for (const int s : large) {
    Parts parts = split(matrix, rows[s], variables[s], row_entries, place);
    for (int i = 0; i < static_cast<int>(parts.variables.size()); ++i) {
      (shared[parts.variables[i]] ? parts.shared : parts.local).push_back(i);
    }
    for (const int row : parts.rows) replaced[row] = 1;
    stages.push_back({s, std::move(parts)});
  }
  std::erase_if(matrix.entries, [&](const Entry& entry) { return replaced[entry.row]; });
  for (CondensedStage& stage : stages) stage.replace_rows(matrix);
  return stages;
}

CondensedStage::Parts CondensedStage::split(const LabelledMatrix& matrix, std::span<const int> rows,
                                            std::span<const int> variables,
                                            const Groups& row_entries, std::vector<int>& place) {
  Parts parts;
  parts.rows.assign(rows.begin(), rows.end());
  parts.variables.assign(variables.begin(), variables.end());
  const int size = static_cast<int>(rows.size());
  for (int j = 0; j < size; ++j) place[variables[j]] = j;
  for (int i = 0; i < size; ++i) {
    for (const int k : row_entries[rows[i]]) {
      const Entry& entry = matrix.entries[k];
      int& j = place[entry.column];
      if (j < 0) {
        j = size + static_cast<int>(parts.inputs.size());
        parts.inputs.push_back(entry.column);
      }
      if (j >= size) {
        parts.coupling.push_back({i, j - size, entry.source});
        continue;
      }
      parts.block_rows.push_back(i);
      parts.block_columns.push_back(j);
      parts.block_sources.push_back(entry.source);
    }
  }
  for (const int column : parts.variables) place[column] = -1;
  for (const int column : parts.inputs) place[column] = -1;
  return parts;
}

CondensedStage::CondensedStage(int stage, Parts parts)
    : stage_(stage),
      parts_(std::move(parts)),
      lu_(static_cast<int>(parts_.rows.size()), parts_.block_rows, parts_.block_columns),
      block_values_(parts_.block_sources.size()),
      coupling_values_(parts_.coupling.size()) {}

/// The values are a one, and then inv(D) B by rows.
void CondensedStage::replace_rows(LabelledMatrix& matrix) {
  first_value_ = matrix.values++;
  for (const int i : parts_.local) matrix.row_stage[parts_.rows[i]] = kAbsent;
  for (const int i : parts_.shared) {
    matrix.entries.push_back({parts_.rows[i], parts_.variables[i], first_value_});
    for (const int input : parts_.inputs) {
      matrix.entries.push_back({parts_.rows[i], input, matrix.values++});
    }
  }
}

bool CondensedStage::factor(std::span<double> values, std::vector<double>& work) {
  std::ranges::transform(parts_.block_sources, block_values_.begin(),
                         [&](int source) { return values[source]; });
  std::ranges::transform(parts_.coupling, coupling_values_.begin(),
                         [&](const Entry& entry) { return values[entry.source]; });
  if (!lu_.factor(block_values_)) return false;
  values[first_value_] = 1;
  const int inputs = static_cast<int>(parts_.inputs.size());
  for (int first = 0; first < inputs; first += kInputsAtOnce) {
    const int count = std::min(kInputsAtOnce, inputs - first);
    work.assign(parts_.rows.size() * count, 0.0);
    for (const Entry& entry : parts_.coupling) {
      const int c = entry.column - first;
      if (c >= 0 && c < count) row_of(work.data(), entry.row, count)[c] += values[entry.source];
    }
    lu_.solve(work, count);
    for (int k = 0; k < static_cast<int>(parts_.shared.size()); ++k) {
      std::copy_n(row_of(work.data(), parts_.shared[k], count), count,
                  row_of(values.data() + first_value_ + 1, k, inputs) + first);
    }
  }
  return true;
}

void CondensedStage::mark_local(std::span<std::uint8_t> rows,
                                std::span<std::uint8_t> columns) const {
  for (const int i : parts_.local) rows[parts_.rows[i]] = columns[parts_.variables[i]] = 1;
}

void CondensedStage::reduce(double* right_sides, int count, std::vector<double>& work) {
  gather(right_sides, parts_.rows, count, work);
  lu_.solve(work, count);
  for (const int i : parts_.shared) {
    std::copy_n(row_of(work.data(), i, count), count, row_of(right_sides, parts_.rows[i], count));
  }
}

void CondensedStage::recover(const double* right_sides, double* solutions, int count,
                             std::vector<double>& work) {
  gather(right_sides, parts_.rows, count, work);
  for (std::size_t k = 0; k < coupling_values_.size(); ++k) {
    const Entry& entry = parts_.coupling[k];
    subtract_row(row_of(work.data(), entry.row, count), coupling_values_[k],
                 row_of(solutions, parts_.inputs[entry.column], count), count);
  }
  lu_.solve(work, count);
  for (const int i : parts_.local) {
    std::copy_n(row_of(work.data(), i, count), count,
                row_of(solutions, parts_.variables[i], count));
  }
}

void CondensedStage::reduce_transposed(double* right_sides, int count, std::vector<double>& work) {
  gather(right_sides, parts_.variables, count, work);
  for (const int i : parts_.shared) std::fill_n(row_of(work.data(), i, count), count, 0.0);
  lu_.solve_transposed(work, count);
  for (std::size_t k = 0; k < coupling_values_.size(); ++k) {
    const Entry& entry = parts_.coupling[k];
    subtract_row(row_of(right_sides, parts_.inputs[entry.column], count), coupling_values_[k],
                 row_of(work.data(), entry.row, count), count);
  }
}

void CondensedStage::recover_transposed(const double* right_sides, double* solutions, int count,
                                        std::vector<double>& work) {
  gather(right_sides, parts_.variables, count, work);
  for (const int i : parts_.shared) {
    std::copy_n(row_of(solutions, parts_.rows[i], count), count, row_of(work.data(), i, count));
  }
  lu_.solve_transposed(work, count);
  for (int i = 0; i < size(); ++i) {
    std::copy_n(row_of(work.data(), i, count), count, row_of(solutions, parts_.rows[i], count));
  }
}

}  // namespace dynopt::abd
