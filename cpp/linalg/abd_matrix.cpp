#include "linalg/abd_matrix.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <string>

namespace dynopt::abd {
namespace {

/// A row that spans no more stages than this just keeps its columns in the front for longer.
constexpr std::size_t kLongestSpan = 3;
constexpr std::size_t kLargestFront = 25'000'000;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

/// For each column, the stage until which the dynamics keep it in the front anyway.
std::vector<int> last_dynamic_use(const LabelledMatrix& matrix) {
  std::vector<int> last = matrix.column_stage;
  for (const Entry& entry : matrix.entries) {
    if (!matrix.defining[entry.row]) continue;
    last[entry.column] = std::max(last[entry.column], matrix.row_stage[entry.row]);
  }
  std::ranges::replace(last, kBorder, matrix.stages - 1);
  return last;
}

bool has_long_or_border_rows(const LabelledMatrix& matrix) {
  std::vector<std::size_t> length(matrix.rows());
  const auto too_long = [&](const Entry& entry) {
    return !matrix.defining[entry.row] && ++length[entry.row] > kLongestSpan;
  };
  return std::ranges::count(matrix.row_stage, kBorder) > 0 ||
         std::ranges::any_of(matrix.entries, too_long);
}

}  // namespace

LabelledMatrix::LabelledMatrix(const NlpStructure& structure,
                               std::span<const std::uint8_t> equality)
    : values(static_cast<int>(structure.jacobian_rows.size())),
      row_stage(structure.constraint_stage),
      column_stage(structure.variable_stage),
      defining(structure.defining) {
  require(rows() == structure.constraints && defining.size() == row_stage.size() &&
              equality.size() == row_stage.size(),
          "each constraint needs one label of each kind");
  require(columns() == structure.variables && structure.dependent.size() == column_stage.size(),
          "each variable needs one label of each kind");
  require(structure.jacobian_columns.size() == structure.jacobian_rows.size(),
          "the Jacobian's rows and columns differ in number");
  for (const auto* labels : {&row_stage, &column_stage}) {
    for (const int stage : *labels) {
      require(stage >= kBorder && stage <= rows() + columns(), "a stage label is out of range");
      stages = std::max(stages, stage + 1);
    }
  }
  for (int row = 0; row < rows(); ++row) {
    if (!equality[row]) row_stage[row] = kAbsent;
    if (row_stage[row] < 0) defining[row] = 0;
  }
  for (const auto dependent : structure.dependent) {
    wish.push_back(dependent ? Wish::kPreferred : Wish::kNone);
  }
  entries.resize(values);
  Entry* next = entries.data();
  for (int k = 0; k < values; ++k) {
    const int row = structure.jacobian_rows[k], column = structure.jacobian_columns[k];
    require(row >= 0 && row < rows() && column >= 0 && column < columns(),
            "an entry of the Jacobian is out of range");
    if (equality[row]) *next++ = {row, column, k};
  }
  entries.resize(next - entries.data());
}

Groups::Groups(std::span<const int> keys, int count) : start_(count + 2) {
  // Equal keys tend to come in runs, and a whole run needs one update of its counter.
  const auto for_each_run = [&](auto&& visit) {
    for (int first = 0, end = 0, size = static_cast<int>(keys.size()); first < size; first = end) {
      const int key = keys[first];
      while (end < size && keys[end] == key) ++end;
      if (key >= 0) visit(key, first, end - first);
    }
  };
  for_each_run([&](int key, int, int length) { start_[key + 2] += length; });
  std::partial_sum(start_.begin(), start_.end(), start_.begin());
  members_.resize(start_.back());
  for_each_run([&](int key, int first, int length) {
    int* const to = &members_[start_[key + 1]];
    std::iota(to, to + length, first);
    start_[key + 1] += length;
  });
}

std::size_t dense_size(std::size_t height, std::size_t width) {
  if (height * width > kLargestFront) {
    throw std::length_error("one stage couples " + std::to_string(height) + " equations with " +
                            std::to_string(width) + " unknowns, too many for a dense block");
  }
  return height * width;
}

Groups entries_by_row(const LabelledMatrix& matrix, bool with_defining) {
  std::vector<int> rows(matrix.entries.size());
  std::ranges::transform(matrix.entries, rows.begin(), [&](const Entry& entry) {
    return with_defining || !matrix.defining[entry.row] ? entry.row : -1;
  });
  return {rows, matrix.rows()};
}

StagedMatrix::StagedMatrix(LabelledMatrix matrix)
    : LabelledMatrix(std::move(matrix)),
      stage_rows(row_stage, stages),
      row_entries(entries_by_row(*this)),
      last_use(columns(), -1) {
  for (const Entry& entry : entries) {
    last_use[entry.column] = std::max(last_use[entry.column], row_stage[entry.row]);
  }
}

Stretching::Stretching(LabelledMatrix& matrix)
    : first_piece_(matrix.rows()), first_value_(matrix.values) {
  if (!has_long_or_border_rows(matrix)) return;
  const std::vector<int> last = last_dynamic_use(matrix);
  const Groups row_entries = entries_by_row(matrix, false);
  std::vector<int> entry_stages, stages;
  for (int row = 0; row < first_piece_; ++row) {
    const int label = matrix.row_stage[row];
    if (label == kAbsent || matrix.defining[row]) continue;
    entry_stages.clear();
    for (const int k : row_entries[row]) {
      const int stage = last[matrix.entries[k].column];
      entry_stages.push_back(label == kBorder ? stage : std::min(stage, label));
    }
    stages = entry_stages;
    std::ranges::sort(stages);
    stages.erase(std::unique(stages.begin(), stages.end()), stages.end());
    if (label == kBorder) matrix.row_stage[row] = stages.empty() ? 0 : stages.back();
    if (stages.size() > kLongestSpan) stretch(matrix, row, row_entries[row], entry_stages, stages);
  }
}

void Stretching::stretch(LabelledMatrix& matrix, int row, std::span<const int> entries,
                         std::span<const int> entry_stages, std::span<const int> stages) {
  const int first = matrix.rows(), links = static_cast<int>(stages.size()) - 1;
  const auto piece = [&](int k) { return k < links ? first + k : row; };
  std::vector<int>& sources = sources_.emplace_back();
  for (std::size_t k = 0; k < entries.size(); ++k) {
    Entry& entry = matrix.entries[entries[k]];
    entry.row =
        piece(static_cast<int>(std::ranges::lower_bound(stages, entry_stages[k]) - stages.begin()));
    sources.push_back(entry.source);
  }
  for (int k = 0; k < links; ++k) {
    matrix.entries.push_back({piece(k), matrix.columns(), matrix.values});
    matrix.entries.push_back({piece(k + 1), matrix.columns(), matrix.values + 1});
    matrix.row_stage.push_back(stages[k]);
    matrix.defining.push_back(0);
    matrix.column_stage.push_back(stages[k]);
    matrix.wish.push_back(Wish::kRequired);
    origins_.push_back(row);
  }
  matrix.values += 2;
}

void Stretching::fill(std::span<double> values) const {
  int next = first_value_;
  for (const std::vector<int>& sources : sources_) {
    double size = 0;
    for (const int source : sources) size += std::abs(values[source]);
    if (size == 0) size = 1;
    values[next++] = -size;
    values[next++] = size;
  }
}

}  // namespace dynopt::abd
