#include "linalg/kkt_program.hpp"

#include <algorithm>

#include "linalg/kkt_dense.hpp"

namespace dynopt::kkt {
namespace {

constexpr double kSmallestPivot = 1e-14;  // relative to the terms in its row
constexpr int kMostResponses = 3;

}  // namespace

Offsets::Offsets(const StagePattern& pattern)
    : primal(length(pattern.couplings)),
      inverse_dual(primal + pattern.dependents),
      one(inverse_dual + pattern.folded),
      schur(one + 1),
      transfer(schur + pattern.interface * (pattern.interface + 1) / 2),
      exported(transfer + length(pattern.exported) * pattern.interface),
      forces(exported + length(pattern.exported)),
      factors(forces + pattern.interface) {}

StageProgram::StageProgram(const StagePattern& pattern, const std::vector<Pivot>& pivots)
    : at_(pattern), panels_((pattern.interface + StepList::kWidest - 1) / StepList::kWidest) {
  const int size = pattern.dependents;
  std::vector<int> row_place(size), column_place(size);
  for (int k = 0; k < size; ++k) row_place[pivots[k].row] = column_place[pivots[k].column] = k;
  for (int k = 0; k < size; ++k) {
    const int first = length(columns_);
    for (const int column : pivots[k].lower) columns_.push_back(column_place[column]);
    columns_.push_back(k);
    for (const int column : pivots[k].upper) columns_.push_back(column_place[column]);
    std::sort(columns_.begin() + first, columns_.end());
    rows_.push_back({first, first + length(pivots[k].lower), length(columns_)});
  }
  block_rows_ = Buckets<Term>(size, [&](const auto& put) {
    for (int k = 0; k < length(pattern.block); ++k) {
      put(row_place[pattern.block[k].first], {k, column_place[pattern.block[k].second]});
    }
  });
  write_steps(pattern, pivots);
  write_responses(pattern, row_place);
}

// Terms are listed so that the value computed last is needed last.
void StageProgram::write_steps(const StagePattern& pattern, const std::vector<Pivot>& pivots) {
  const int size = pattern.dependents;
  const int unknowns = pattern.inner() + pattern.interface;
  const int right_side = unknowns + pattern.interface;
  solution_.rows = right_side + pattern.inner() + 1;
  const auto variable = [&](int k) { return pivots[k].column; };
  const auto multiplier = [&](int k) { return size + pivots[k].row; };
  const Buckets<Term> coupled(unknowns, [&](const auto& put) {
    for (int k = 0; k < length(pattern.couplings); ++k) {
      const auto [i, j] = pattern.couplings[k];
      put(i, {k, j});
      if (i != j) put(j, {k, i});
    }
    for (int i = 0; i < size; ++i) put(i, {at_.primal + i, i});
  });
  const Buckets<Term> transposed(2 * size, [&](const auto& put) {
    for (int k = 0; k < size; ++k) {
      for (int p = rows_[k].diagonal + 1; p < rows_[k].end; ++p) {
        put(columns_[p], {at_.factors + p, multiplier(k)});
      }
    }
    for (int k = size - 1; k >= 0; --k) {
      for (int p = rows_[k].first; p < rows_[k].diagonal; ++p) {
        put(size + columns_[p], {at_.factors + p, multiplier(k)});
      }
    }
  });
  std::size_t written = 0;
  const auto add = [&](std::span<const Term> terms) {
    solution_.terms.insert(solution_.terms.end(), terms.begin(), terms.end());
  };
  const auto add_factor = [&](int p) {
    solution_.terms.push_back({at_.factors + p, variable(columns_[p])});
  };
  const auto finish = [&](int target, int start, int scale) {
    const int terms =
        static_cast<int>(solution_.terms.size() - std::exchange(written, solution_.terms.size()));
    if (terms > 0 || start != target || scale != at_.one) {
      solution_.steps.push_back({target, start, scale, terms});
    }
  };

  // The dependent variables from the defining rows, by L and U.
  for (int k = 0; k < size; ++k) {
    add(coupled[multiplier(k)]);
    for (int p = rows_[k].first; p < rows_[k].diagonal; ++p) add_factor(p);
    finish(variable(k), right_side + multiplier(k), at_.factors + rows_[k].diagonal);
  }
  for (int k = size - 1; k >= 0; --k) {
    for (int p = rows_[k].end - 1; p > rows_[k].diagonal; --p) add_factor(p);
    finish(variable(k), variable(k), at_.one);
  }
  for (int i = 2 * size; i < pattern.inner(); ++i) {
    add(coupled[i]);
    finish(i, right_side + i, at_.inverse_dual + i - 2 * size);
  }
  // The defining rows' multipliers from stationarity in the dependent variables, by U' and L'.
  for (int k = 0; k < size; ++k) {
    add(coupled[variable(k)]);
    add(transposed[k]);
    finish(multiplier(k), right_side + variable(k), at_.one);
  }
  for (int k = size - 1; k >= 0; --k) {
    add(transposed[size + k]);
    finish(multiplier(k), multiplier(k), at_.factors + rows_[k].diagonal);
  }
  for (int i = pattern.inner(); i < unknowns; ++i) {
    add(coupled[i]);
    finish(i + pattern.interface, right_side + pattern.inner(), at_.one);
  }
}

// An unknown that enters rows eliminated early, as controls do, costs nearly all the steps. Those
// come first, and symmetry then spares the later panels, of states, most of L and L'.
void StageProgram::write_responses(const StagePattern& pattern, std::span<const int> row_place) {
  std::vector<int> earliest(pattern.interface, pattern.dependents);
  for (const auto& [i, j] : pattern.couplings) {
    const int row = j - pattern.dependents;
    if (row < 0 || row >= pattern.dependents) continue;
    earliest[i - pattern.inner()] = std::min(earliest[i - pattern.inner()], row_place[row]);
  }
  interface_.resize(pattern.interface);
  std::iota(interface_.begin(), interface_.end(), 0);
  std::ranges::sort(interface_, {}, [&](int i) { return std::pair(earliest[i], i); });
  for (int panel = 0; panel < std::min(panels_, kMostResponses); ++panel) {
    Response& response = responses_.emplace_back();
    response.first = panel_start(panel);
    std::vector<int> inputs;
    for (const int i : std::span(interface_).subspan(response.first)) {
      inputs.push_back(pattern.inner() + i);
      response.outputs.push_back(inputs.back() + pattern.interface);
    }
    response.outputs.insert(response.outputs.end(), pattern.exported.begin(),
                            pattern.exported.end());
    response.steps = solution_.restricted(inputs, response.outputs);
  }
}

std::array<double, kLanes> StageProgram::factor(const Lanes* block, Lanes* numbers,
                                                Lanes* work) const {
  std::array<double, kLanes> growth{};
  vectorized([&] {
    const int size = length(rows_);
    const int* columns = columns_.data();
    const FactorRow* rows = rows_.data();
    Lanes* factors = numbers + at_.factors;
    Lanes* upper_size = work + size;
    Vec4 worst{};
    for (int k = 0; k < size; ++k) {
      const FactorRow row = rows[k];
      for (int p = row.first; p < row.end; ++p) work[columns[p]].v = Vec4{};
      Vec4 given{};
      for (const Term entry : block_rows_[k]) {
        given += abs4(work[entry.source].v = block[entry.number].v);
      }
      Vec4 terms = given;
      for (int p = row.first; p < row.diagonal; ++p) {
        const FactorRow above = rows[columns[p]];
        const Vec4 lower = factors[p].v = work[columns[p]].v;
        terms += abs4(lower) * upper_size[columns[p]].v;
        for (int q = above.diagonal + 1; q < above.end; ++q) {
          work[columns[q]].v -= lower * factors[q].v;
        }
      }
      const Vec4 inverse = factors[row.diagonal].v = 1 / work[k].v;
      Vec4 largest{};
      for (int p = row.diagonal + 1; p < row.end; ++p) {
        largest = max4(largest, abs4(factors[p].v = work[columns[p]].v * inverse));
      }
      upper_size[k].v = largest;
      worst = max4(worst, abs4(work[k].v) > kSmallestPivot * terms ? terms / given : splat4(1e300));
    }
    store4(growth.data(), worst);
  });
  return growth;
}

// Column j of the Schur complement is the force that answers a unit value of interface unknown j.
void StageProgram::condense(Lanes* numbers, std::vector<Lanes>& work) const {
  const int size = length(interface_);
  for (int panel = 0; panel < panels_; ++panel) {
    const Response& response = responses_[std::min(panel, length(responses_) - 1)];
    const int first = panel_start(panel);
    const int width = panel_start(panel + 1) - first;
    grow(work, static_cast<std::size_t>(response.steps.rows) * width);
    Lanes* rows = work.data();
    vectorized([&] {
      for (int k = 0; k < (1 + size - response.first) * width; ++k) rows[k].v = Vec4{};
      for (int j = 0; j < width; ++j)
        rows[(1 + first + j - response.first) * width + j].v = splat4(1);
      response.steps.run(numbers, rows, width);
      const int* columns = interface_.data() + first;
      const int* output = response.outputs.data() + (first - response.first);
      for (int i = first; i < size; ++i) {
        const Lanes* forces = rows + *output++ * width;
        for (int j = 0; j < std::min(width, i - first + 1); ++j) {
          const auto [column, row] = std::minmax(interface_[i], columns[j]);
          numbers[at_.schur + row * (row + 1) / 2 + column].v = forces[j].v;
        }
      }
      for (int to = at_.transfer; to < at_.exported; to += size) {
        const Lanes* slopes = rows + *output++ * width;
        for (int j = 0; j < width; ++j) numbers[to + columns[j]].v = slopes[j].v;
      }
    });
  }
}

}  // namespace dynopt::kkt
