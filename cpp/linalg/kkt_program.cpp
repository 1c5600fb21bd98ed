#include "linalg/kkt_program.hpp"

#include <algorithm>

#include "linalg/kkt_dense.hpp"

namespace dynopt::kkt {
namespace {

constexpr double kSmallestPivot = 1e-14;  // relative to the terms in its row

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
    : factors_(Offsets(pattern).factors), right_side_(pattern.inner() + 2 * pattern.interface) {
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
}

// Terms are listed so that the value computed last is needed last.
void StageProgram::write_steps(const StagePattern& pattern, const std::vector<Pivot>& pivots) {
  const Offsets at(pattern);
  const int size = pattern.dependents;
  const int unknowns = pattern.inner() + pattern.interface;
  const auto variable = [&](int k) { return pivots[k].column; };
  const auto multiplier = [&](int k) { return size + pivots[k].row; };
  const Buckets<Term> coupled(unknowns, [&](const auto& put) {
    for (int k = 0; k < length(pattern.couplings); ++k) {
      const auto [i, j] = pattern.couplings[k];
      put(i, {k, j});
      if (i != j) put(j, {k, i});
    }
    for (int i = 0; i < size; ++i) put(i, {at.primal + i, i});
  });
  const Buckets<Term> transposed(2 * size, [&](const auto& put) {
    for (int k = 0; k < size; ++k) {
      for (int p = rows_[k].diagonal + 1; p < rows_[k].end; ++p) {
        put(columns_[p], {factors_ + p, multiplier(k)});
      }
    }
    for (int k = size - 1; k >= 0; --k) {
      for (int p = rows_[k].first; p < rows_[k].diagonal; ++p) {
        put(size + columns_[p], {factors_ + p, multiplier(k)});
      }
    }
  });
  std::size_t written = 0;
  const auto add = [&](std::span<const Term> terms) {
    terms_.insert(terms_.end(), terms.begin(), terms.end());
  };
  const auto add_factor = [&](int p) { terms_.push_back({factors_ + p, variable(columns_[p])}); };
  const auto finish = [&](int target, int start, int scale) {
    const int terms = static_cast<int>(terms_.size() - std::exchange(written, terms_.size()));
    if (terms > 0 || start != target || scale != at.one) {
      steps_.push_back({target, start, scale, terms});
    }
  };

  // The dependent variables from the defining rows, by L and U.
  for (int k = 0; k < size; ++k) {
    add(coupled[multiplier(k)]);
    for (int p = rows_[k].first; p < rows_[k].diagonal; ++p) add_factor(p);
    finish(variable(k), right_side_ + multiplier(k), factors_ + rows_[k].diagonal);
  }
  for (int k = size - 1; k >= 0; --k) {
    for (int p = rows_[k].end - 1; p > rows_[k].diagonal; --p) add_factor(p);
    finish(variable(k), variable(k), at.one);
  }
  for (int i = 2 * size; i < pattern.inner(); ++i) {
    add(coupled[i]);
    finish(i, right_side_ + i, at.inverse_dual + i - 2 * size);
  }
  // The defining rows' multipliers from stationarity in the dependent variables, by U' and L'.
  for (int k = 0; k < size; ++k) {
    add(coupled[variable(k)]);
    add(transposed[k]);
    finish(multiplier(k), right_side_ + variable(k), at.one);
  }
  for (int k = size - 1; k >= 0; --k) {
    add(transposed[size + k]);
    finish(multiplier(k), multiplier(k), factors_ + rows_[k].diagonal);
  }
  for (int i = pattern.inner(); i < unknowns; ++i) {
    add(coupled[i]);
    finish(i + pattern.interface, right_side_ + pattern.inner(), at.one);
  }
}

std::array<double, kLanes> StageProgram::factor(const Lanes* block, Lanes* numbers,
                                                Lanes* work) const {
  std::array<double, kLanes> growth{};
  vectorized([&] {
    const int size = length(rows_);
    const int* columns = columns_.data();
    const FactorRow* rows = rows_.data();
    Lanes* factors = numbers + factors_;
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

template <int Width, bool HasRightSide>
void StageProgram::run(const Lanes* numbers, Lanes* work) const {
  vectorized([this, numbers, work] {
    const Term* term = terms_.data();
    const Lanes* const factors = numbers;
    Lanes* const rows = work;
    const int right_side = right_side_;
    for (const Step step : steps_) {
      Vec4 sums[Width];
      if (HasRightSide || step.start < right_side) {
        for (int w = 0; w < Width; ++w) sums[w] = rows[step.start * Width + w].v;
      } else {
        for (int w = 0; w < Width; ++w) sums[w] = Vec4{};
      }
      for (const Term* end = term + step.terms; term != end; ++term) {
        const Vec4 factor = factors[term->number].v;
        const Lanes* source = rows + term->source * Width;
        for (int w = 0; w < Width; ++w) sums[w] -= factor * source[w].v;
      }
      const Vec4 scale = factors[step.scale].v;
      Lanes* target = rows + step.target * Width;
      for (int w = 0; w < Width; ++w) target[w].v = sums[w] * scale;
    }
  });
}

void StageProgram::respond(const Lanes* numbers, Lanes* work, int width) const {
  using Self = StageProgram;
  static constexpr void (Self::* kKernels[kWidest])(const Lanes*, Lanes*) const = {
      &Self::run<1, false>, &Self::run<2, false>, &Self::run<3, false>, &Self::run<4, false>,
      &Self::run<5, false>, &Self::run<6, false>, &Self::run<7, false>, &Self::run<8, false>};
  (this->*kKernels[width - 1])(numbers, work);
}

void StageProgram::solve(const Lanes* numbers, Lanes* work) const { run<1, true>(numbers, work); }

}  // namespace dynopt::kkt
