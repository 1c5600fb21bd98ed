#include "collocation/assembly.hpp"

#include <algorithm>
#include <climits>
#include <stdexcept>

#include "base/simd.hpp"

namespace dynopt {
namespace {

void check_places(const std::vector<int>& places, std::size_t wanted, int limit) {
  const auto outside = [limit](int place) { return place < 0 || place >= limit; };
  if (places.size() != wanted || std::ranges::any_of(places, outside)) {
    throw std::invalid_argument("a block's places do not fit its kernel or its program");
  }
}

/// Fills `width` rows of lanes from `source`. Spare lanes repeat the last use, so they stay finite.
void gather_lanes(double* to, int lanes, const int* places, int width, int used,
                  const double* source) {
  for (int lane = 0; lane < lanes; ++lane) {
    const int* own = places + static_cast<std::size_t>(std::min(lane, used - 1)) * width;
    for (int i = 0; i < width; ++i) to[static_cast<std::size_t>(i) * lanes + lane] = source[own[i]];
  }
}

/// Writes a matrix's entries, one use after the other, scaled by lanes of row and column factors.
void scatter_entries(const TapeRunner& tape, int first_output, const SparseNodes& matrix, int used,
                     const double* row_factors, const double* column_factors, double* to) {
  const std::size_t width = matrix.rows.size();
  const auto lanes = static_cast<std::size_t>(tape.lanes());
  for (std::size_t k = 0; k < width; ++k) {
    const double* from = tape.output(first_output + static_cast<int>(k));
    const double* row = row_factors + matrix.rows[k] * lanes;
    const double* column = column_factors + matrix.columns[k] * lanes;
    int lane = 0;
    for (; lane + 4 <= used; lane += 4) {
      const Vec4 scaled = load4(from + lane) * (load4(row + lane) * load4(column + lane));
      for (int i = 0; i < 4; ++i) to[(lane + i) * width + k] = scaled[i];
    }
    for (; lane < used; ++lane) to[lane * width + k] = from[lane] * (row[lane] * column[lane]);
  }
}

int entries(const SparseNodes& matrix) { return static_cast<int>(matrix.rows.size()); }

}  // namespace

Assembly::Assembly(NlpStructure labels, std::vector<Block> blocks, int data_size)
    : data(data_size, 0.0), parts_(blocks.size()), natural_(labels.variables) {
  structure = std::move(labels);
  std::size_t jacobian_size = 0;
  std::size_t hessian_size = 0;
  for (std::size_t b = 0; b < blocks.size(); ++b) {
    Part& part = parts_[b];
    static_cast<Block&>(part) = std::move(blocks[b]);
    const auto count = static_cast<std::size_t>(part.count);
    check_places(part.variables, count * part.kernel->variables, structure.variables);
    check_places(part.data, count * part.kernel->data, data_size);
    check_places(part.rows, count * part.kernel->rows, structure.constraints);
    part.jacobian_start = jacobian_size;
    part.hessian_start = hessian_size;
    jacobian_size += count * entries(part.kernel->jacobian);
    hessian_size += count * entries(part.kernel->hessian);
  }
  if (jacobian_size + hessian_size > INT_MAX / 2) {
    throw std::length_error("the derivatives have more than 1e9 entries; use fewer elements");
  }
  structure.jacobian_rows.resize(jacobian_size);
  structure.jacobian_columns.resize(jacobian_size);
  structure.hessian_rows.resize(hessian_size);
  structure.hessian_columns.resize(hessian_size);
  for (Part& part : parts_) add_patterns(part);
  label_constraints();
  scaling_.variables.assign(structure.variables, 1.0);
  scaling_.rows.assign(structure.constraints, 1.0);
}

void Assembly::add_patterns(Part& part) {
  const Kernel& kernel = *part.kernel;
  std::size_t j = part.jacobian_start;
  std::size_t h = part.hessian_start;
  for (std::size_t use = 0; use < static_cast<std::size_t>(part.count); ++use) {
    const int* variables = part.variables.data() + use * kernel.variables;
    const int* rows = part.rows.data() + use * kernel.rows;
    for (int k = 0; k < entries(kernel.jacobian); ++k, ++j) {
      structure.jacobian_rows[j] = rows[kernel.jacobian.rows[k]];
      structure.jacobian_columns[j] = variables[kernel.jacobian.columns[k]];
    }
    for (int k = 0; k < entries(kernel.hessian); ++k, ++h) {
      const int a = variables[kernel.hessian.rows[k]];
      const int b = variables[kernel.hessian.columns[k]];
      structure.hessian_rows[h] = std::max(a, b);
      structure.hessian_columns[h] = std::min(a, b);
      if (a == b && kernel.hessian.rows[k] != kernel.hessian.columns[k]) folded_.push_back(h);
    }
  }
}

/// A row belongs to the last stage that it touches, or to the border if it reaches further back
/// than the stage before.
void Assembly::label_constraints() {
  std::vector<int> first(structure.constraints, INT_MAX);
  std::vector<int> last(structure.constraints, kBorder);
  for (std::size_t k = 0; k < structure.jacobian_rows.size(); ++k) {
    const int row = structure.jacobian_rows[k];
    if (structure.constraint_stage[row] != kAutomaticStage) continue;
    const int stage = structure.variable_stage[structure.jacobian_columns[k]];
    if (stage == kBorder) continue;
    first[row] = std::min(first[row], stage);
    last[row] = std::max(last[row], stage);
  }
  for (int row = 0; row < structure.constraints; ++row) {
    int& stage = structure.constraint_stage[row];
    if (stage == kAutomaticStage) stage = first[row] >= last[row] - 1 ? last[row] : kBorder;
  }
}

void Assembly::set_scaling(Scaling scaling) {
  scaling_ = std::move(scaling);
  if (std::ranges::all_of(scaling_.offsets, [](double offset) { return offset == 0; })) {
    scaling_.offsets = std::vector<double>();
  }
}

void Assembly::to_natural(std::span<const double> x) {
  for (std::size_t i = 0; i < natural_.size(); ++i) natural_[i] = scaling_.variables[i] * x[i];
  for (std::size_t i = 0; i < scaling_.offsets.size(); ++i) natural_[i] += scaling_.offsets[i];
}

TapeRunner& Assembly::runner(Part& part, int order) {
  const Kernel& kernel = *part.kernel;
  const Tape& tape = order == 0 ? *kernel.values : order == 1 ? *kernel.first : *kernel.second;
  std::optional<TapeRunner>& kept = part.runners[order];
  return kept ? *kept : kept.emplace(tape, tape.best_lanes(part.count));
}

void Assembly::gather(const Part& part, TapeRunner& tape, int first, int used) const {
  const Kernel& kernel = *part.kernel;
  const auto use = static_cast<std::size_t>(first);
  gather_lanes(tape.input(0), tape.lanes(), part.variables.data() + use * kernel.variables,
               kernel.variables, used, natural_.data());
  gather_lanes(tape.input(kernel.variables), tape.lanes(), part.data.data() + use * kernel.data,
               kernel.data, used, data.data());
}

void Assembly::gather_weights(const Part& part, TapeRunner& tape, int first, int used,
                              std::span<const double> multipliers, double weight) const {
  const Kernel& kernel = *part.kernel;
  const int input = kernel.variables + kernel.data;
  std::fill_n(tape.input(input), tape.lanes(), weight * scaling_.objective);
  for (int lane = 0; lane < used; ++lane) {
    const int* rows = part.rows.data() + static_cast<std::size_t>(first + lane) * kernel.rows;
    for (int r = 0; r < kernel.rows; ++r) {
      tape.input(input + 1 + r)[lane] = multipliers[rows[r]] * scaling_.rows[rows[r]];
    }
  }
}

double Assembly::values(std::span<const double> x, std::span<double> rows) {
  to_natural(x);
  std::ranges::fill(rows, 0.0);
  double objective = 0;
  for (Part& part : parts_) {
    TapeRunner& tape = runner(part, 0);
    const int width = part.kernel->rows;
    for (int first = 0; first < part.count; first += tape.lanes()) {
      const int used = std::min(tape.lanes(), part.count - first);
      gather(part, tape, first, used);
      tape.run();
      double sum = 0;
      for (int lane = 0; lane < used; ++lane) {
        sum += tape.output(0)[lane];
        const int* places = part.rows.data() + static_cast<std::size_t>(first + lane) * width;
        for (int r = 0; r < width; ++r) rows[places[r]] += tape.output(1 + r)[lane];
      }
      objective += sum;
    }
  }
  for (std::size_t r = 0; r < rows.size(); ++r) rows[r] *= scaling_.rows[r];
  return objective * scaling_.objective;
}

void Assembly::scatter(const Part& part, const TapeRunner& tape, int first, int used,
                       const Derivatives& out) {
  const Kernel& kernel = *part.kernel;
  const auto use = static_cast<std::size_t>(first);
  const int slopes = entries(kernel.gradient);
  for (int lane = 0; lane < used; ++lane) {
    const int* variables = part.variables.data() + (use + lane) * kernel.variables;
    for (int k = 0; k < slopes; ++k)
      out.gradient[variables[kernel.gradient.columns[k]]] += tape.output(k)[lane];
  }
  const int lanes = tape.lanes();
  factors_.resize(
      std::max(factors_.size(), static_cast<std::size_t>(kernel.variables + kernel.rows) * lanes));
  double* columns = factors_.data();
  double* rows = columns + static_cast<std::size_t>(kernel.variables) * lanes;
  gather_lanes(columns, lanes, part.variables.data() + use * kernel.variables, kernel.variables,
               used, scaling_.variables.data());
  gather_lanes(rows, lanes, part.rows.data() + use * kernel.rows, kernel.rows, used,
               scaling_.rows.data());
  scatter_entries(tape, slopes, kernel.jacobian, used, rows, columns,
                  out.jacobian.data() + part.jacobian_start + use * entries(kernel.jacobian));
  if (out.hessian.empty()) return;
  scatter_entries(tape, slopes + entries(kernel.jacobian), kernel.hessian, used, columns, columns,
                  out.hessian.data() + part.hessian_start + use * entries(kernel.hessian));
}

void Assembly::derivatives(std::span<const double> x, std::span<const double> multipliers,
                           double weight, const Derivatives& out) {
  to_natural(x);
  std::ranges::fill(out.gradient, 0.0);
  for (Part& part : parts_) {
    TapeRunner& tape = runner(part, out.hessian.empty() ? 1 : 2);
    for (int first = 0; first < part.count; first += tape.lanes()) {
      const int used = std::min(tape.lanes(), part.count - first);
      gather(part, tape, first, used);
      if (!out.hessian.empty()) gather_weights(part, tape, first, used, multipliers, weight);
      tape.run();
      scatter(part, tape, first, used, out);
    }
  }
  if (!out.hessian.empty()) {
    for (const std::size_t entry : folded_) out.hessian[entry] *= 2;
  }
  for (std::size_t i = 0; i < out.gradient.size(); ++i) {
    out.gradient[i] *= scaling_.objective * scaling_.variables[i];
  }
}

}  // namespace dynopt
