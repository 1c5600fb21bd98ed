#include "linalg/kkt_sweep.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace dynopt::kkt {
namespace {

// Rows wait for a good pivot, as there are few of them. A control with little curvature would wait
// along a whole singular arc, so it takes what it has; and so do the rows once they pile up.
constexpr double kThreshold = 1e-3;
constexpr double kLenientThreshold = 1e-9;
constexpr int kCrowd = 8;

// The feedback damps a stage's rounding errors, so that earlier stages need to fear them less.
constexpr double kNoiseMemory = 0.25;

double diagonal_term(const KktValues& values, int unknown) {
  const int row = unknown - length(values.primal);
  return row < 0 ? values.primal[unknown] : -values.dual[row];
}

// x[places] += the sum of weight(k) * rows[k].
template <class Weight>
void add_rows(double* x, const int* places, int size, Rows rows, int count, const Weight& weight) {
  for (int j = 0; j < size && count > 0; j += 4) {
    Vec4 sum{};
    for (int k = 0; k < count; ++k) sum += weight(k) * load4(rows[k] + j);
#pragma GCC unroll 4
    for (int lane = 0; lane < 4; ++lane) {
      if (j + lane < size) x[places[j + lane]] += sum[lane];
    }
  }
}

double dot(const double* row, const double* values, int size) {
  Vec4 sum{};
  for (int j = 0; j < size; j += 4) sum += load4(row + j) * load4(values + j);
  return sum4(sum);
}

// to = x[places], padded with zeros.
void gather(double* to, const double* x, const int* places, int size) {
  for (int j = 0; j < size; j += 4) {
    const auto at = [&](int lane) { return j + lane < size ? x[places[j + lane]] : 0.0; };
    store4(to + j, Vec4{x[places[j]], at(1), at(2), at(3)});
  }
}

}  // namespace

Sweep::Sweep(const NlpStructure& structure, StageLayout layout)
    : layout_(std::move(layout)),
      condenser_(structure, layout_),
      substitutions_(layout_.stages.size()),
      solution_(layout_.link_unknown.size()),
      residual_(solution_.size()),
      place_(solution_.size()) {
  std::size_t numbers = 0;
  factors_.reserve([&](const auto& foretell) {
    for (int stage = 0; stage < length(layout_.stages); ++stage) {
      const std::size_t size = layout_.front(stage).size();
      foretell(size, layout_.stages[stage].keep);
      numbers += layout_.exports[stage].size() * 4 * (size + 3);
    }
  });
  numbers_.reserve(numbers);
  links_.reserve(4 * layout_.fronts.items().size());
}

Sweep::Parts Sweep::parts(const Substitution& substitution) {
  const Rows curvature{numbers_.data() + substitution.numbers, padded(substitution.later_size)};
  const int* later_links = links_.data() + substitution.links;
  return {curvature,
          {curvature[substitution.exports], padded(substitution.size)},
          later_links,
          later_links + substitution.later_size};
}

// Starts the stage's front with its own condensed matrix. Delayed unknowns are tried last.
void Sweep::open_front(int stage, const KktValues& values) {
  const std::span<const int> planned = layout_.front(stage);
  const int keep = layout_.stages[stage].keep;
  const int later_keep = stage + 1 < length(layout_.stages) ? layout_.stages[stage + 1].keep : 0;
  const int delayed = later_.size - later_keep;
  const int size = length(planned) + delayed;
  front_.reset(size);
  for (int i = 0; i < size; ++i) {
    const int link = i < keep             ? planned[i]
                     : i < keep + delayed ? later_.unknowns[later_keep + i - keep]
                                          : planned[i - delayed];
    front_.unknowns[i] = link;
    place_[link] = i;
  }
  const std::span<const int> interface = layout_.interface[stage];
  const Condenser::View numbers = condenser_.view(stage);
  grow(places_, size);
  int* places = places_.data();
  int entry = numbers.at.schur;
  for (int i = 0; i < length(interface); ++i) {
    const int place = places[i] = place_[interface[i]];
    for (int j = 0; j <= i; ++j) front_.at(place, places[j]) = -numbers[entry++];
  }
  for (int i = 0; i < size; ++i) {
    const double term =
        i < keep + delayed ? 0 : diagonal_term(values, layout_.link_unknown[front_.unknowns[i]]);
    front_.magnitudes[i] = std::abs(front_.row(i)[i]) + std::abs(term);
    front_.row(i)[i] += term;
  }
}

// Adds the later front, with the stage's exported variables written in terms of its interface.
void Sweep::substitute(int stage) {
  const int exports = length(layout_.exports[stage]);
  const int size = front_.size;
  const int later_size = later_.size;
  substitutions_[stage] = {numbers_used_, links_used_, exports, later_size, size};
  grow(numbers_, numbers_used_ += exports * (padded(later_size) + front_.stride));
  grow(links_, links_used_ += later_size + size);
  grow(scratch_, static_cast<std::size_t>(padded(later_size) + 2) * (front_.stride + 2));
  int* links = links_.data() + substitutions_[stage].links;
  for (int i = 0; i < later_size; ++i) *links++ = later_.unknowns[i];
  for (int i = 0; i < size; ++i) *links++ = front_.unknowns[i];

  const Parts saved = parts(substitutions_[stage]);
  const Condenser::View numbers = condenser_.view(stage);
  const int interface = length(layout_.interface[stage]);
  for (int e = 0; e < exports; ++e) {
    store4(saved.curvature[e + 1] - 4, Vec4{});
    const Rows later{later_.row(0), later_.stride};
    for (int i = 0; i < e; ++i) saved.curvature[e][i] = later[e][i];
    for (int i = e; i < later_size; ++i) saved.curvature[e][i] = later[i][e];
    for (int j = 0; j < size; j += 4) store4(saved.transfer[e] + j, Vec4{});
    const int first = numbers.at.transfer + e * interface;
    for (int j = 0; j < interface; ++j) saved.transfer[e][places_[j]] = numbers[first + j];
  }
  const Rows product{scratch_.data(), front_.stride};
  multiply<Product::kAssign>(product, later_size, size, saved.curvature, saved.transfer, exports);
  multiply<Product::kAddLower>({front_.row(0), front_.stride}, size, size, saved.transfer, product,
                               exports);
  for (int j = 0; j < size; j += 4) {
    Vec4 magnitudes = load4(&front_.magnitudes[j]);
    for (int e = 0; e < exports; ++e) {
      const Vec4 slopes = load4(saved.transfer[e] + j);
      magnitudes += kNoiseMemory * later_.magnitudes[e] * slopes * slopes;
    }
    store4(&front_.magnitudes[j], magnitudes);
  }
  for (int i = exports; i < later_size; ++i) {
    const int place = places_[i - exports] = place_[later_.unknowns[i]];
    double* row = front_.row(place);
    if (exports > 0) {
      for (int j = 0; j <= place; j += 4) store4(row + j, load4(row + j) + load4(product[i] + j));
      for (int j = place; j < size; ++j) front_.row(j)[place] += product[i][j];
    }
    for (int j = exports; j <= i; ++j) front_.at(place, places_[j - exports]) += later_.row(i)[j];
    front_.magnitudes[place] += later_.magnitudes[i];
  }
}

std::optional<Inertia> Sweep::factor(const KktValues& values) {
  std::optional<Inertia> verdict;
  condenser_.condense_for(values, [&] { verdict = eliminate_links(values); });
  return verdict;
}

std::optional<Inertia> Sweep::eliminate_links(const KktValues& values) {
  factors_.clear();
  numbers_used_ = links_used_ = 0;
  front_.reset(0);
  for (int stage = length(layout_.stages) - 1; stage >= 0; --stage) {
    const StageLayout::Stage& plan = layout_.stages[stage];
    std::swap(front_, later_);
    condenser_.await(stage, values);
    vectorized([&] {
      open_front(stage, values);
      substitute(stage);
    });
    const PivotRule rule{kThreshold, kCrowd, kLenientThreshold,
                         stage > 0 ? layout_.variable_links : 0};
    if (!factors_.eliminate(front_, plan.keep, rule)) return Inertia::kSingular;
    // More negative pivots than rows to account for them: negative curvature on the constraints.
    if (factors_.negative() > plan.rows_seen) {
      return factors_.doubtful() ? std::nullopt : std::optional(Inertia::kWrong);
    }
  }
  const bool complete = front_.size == 0 && factors_.negative() == layout_.stages[0].rows_seen;
  return complete ? Inertia::kCorrect : Inertia::kSingular;
}

// Moves the right-hand side from the later front to the stage's.
void Sweep::pass_back(int stage) {
  const Substitution& step = substitutions_[stage];
  const Parts saved = parts(step);
  const Condenser::View numbers = condenser_.view(stage);
  double* x = solution_.data();
  int force = numbers.at.forces;
  for (const int link : layout_.interface[stage]) x[link] += numbers[force++];
  add_rows(x, saved.later_links, step.later_size, saved.curvature, step.exports,
           [&](int e) { return -numbers[numbers.at.exported + e]; });
  add_rows(x, saved.links, step.size, saved.transfer, step.exports,
           [&](int e) { return x[saved.later_links[e]]; });
}

// Finds the exported variables, and the forces that later stages put on them.
void Sweep::pass_on(int stage) {
  const Substitution& step = substitutions_[stage];
  const Parts saved = parts(step);
  const Condenser::View numbers = condenser_.view(stage);
  double* x = solution_.data();
  double* known = scratch_.data();
  double* right = known + std::max(padded(step.size), padded(step.later_size));
  gather(known, x, saved.links, step.size);
  for (int e = 0; e < step.exports; ++e) {
    right[e] = std::exchange(x[saved.later_links[e]], dot(saved.transfer[e], known, step.size));
  }
  gather(known, x, saved.later_links, step.later_size);
  for (int e = 0; e < step.exports; ++e) {
    const double force = right[e] - dot(saved.curvature[e], known, step.later_size);
    x[saved.later_links[e]] += std::exchange(numbers[numbers.at.exported + e], force);
  }
}

void Sweep::solve(std::span<const double> right_side, std::span<double> x) {
  const int last = length(layout_.stages) - 1;
  for (int link = 0; link < length(solution_); ++link) {
    solution_[link] = layout_.link_exported[link] ? 0 : right_side[layout_.link_unknown[link]];
  }
  condenser_.reduce(right_side.data());
  vectorized([&] {
    for (int stage = last; stage >= 0; --stage) {
      pass_back(stage);
      factors_.forward(last - stage, solution_.data());
    }
    for (int stage = 0; stage <= last; ++stage) {
      factors_.backward(last - stage, solution_.data());
      pass_on(stage);
    }
  });
  for (int link = 0; link < length(solution_); ++link) {
    x[layout_.link_unknown[link]] = solution_[link];
  }
  condenser_.expand(right_side.data(), solution_.data(), x.data());
}

double Sweep::residual(const KktValues& values, std::span<const double> right_side,
                       std::span<const double> x) {
  double mismatch = 0;  // between an exported variable as its stage and as later ones found it
  for (int link = 0; link < length(solution_); ++link) {
    const int i = layout_.link_unknown[link];
    mismatch = std::max(mismatch, std::abs(x[i] - solution_[link]));
    residual_[link] =
        layout_.link_exported[link] ? 0 : right_side[i] - diagonal_term(values, i) * x[i];
  }
  for (int stage = 0; stage < length(layout_.stages); ++stage) {
    const Condenser::View numbers = condenser_.view(stage);
    int entry = numbers.at.exported;
    for (const int link : layout_.exports[stage]) residual_[link] -= numbers[entry++];
    for (const int link : layout_.interface[stage]) residual_[link] += numbers[entry++];
  }
  return mismatch +
         vectorized([&] { return largest_magnitude(residual_.data(), length(residual_)); });
}

}  // namespace dynopt::kkt
