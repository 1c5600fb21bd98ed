#include "integrate/structure.hpp"

#include <algorithm>

namespace dynopt::integrate {
namespace {

/// Calls `visit(variable, order)` for each y (order 0) and y' (order 1) in an equation.
template <class Visit>
void for_each_variable(const Pattern& pattern, int row, Visit visit) {
  const int size = pattern.rows();
  for (int k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) {
    const int column = pattern.columns[k];
    if (column < 2 * size) visit(column < size ? column : column - size, column < size ? 0 : 1);
  }
}

/// A pairing of equations with variables that grows along augmenting paths.
class Matching {
 public:
  explicit Matching(const Pattern& pattern)
      : equation_of(pattern.rows(), -1),
        pattern_(pattern),
        variable_of_(pattern.rows(), -1),
        reached_from_(pattern.rows(), -1) {}

  /// Pairs `start` by way of entries that are `usable(row, variable, order)`. After a failure,
  /// `rows` and `variables` list all that the search reached.
  template <class Usable>
  bool augment(int start, Usable usable) {
    for (const int variable : variables) reached_from_[variable] = -1;
    variables.clear();
    rows.assign(1, start);
    int free = -1;
    for (std::size_t next = 0; next < rows.size() && free < 0; ++next) {
      const int row = rows[next];
      for_each_variable(pattern_, row, [&](int variable, int order) {
        if (free >= 0 || reached_from_[variable] >= 0 || !usable(row, variable, order)) return;
        reached_from_[variable] = row;
        variables.push_back(variable);
        if (equation_of[variable] < 0) {
          free = variable;
        } else {
          rows.push_back(equation_of[variable]);
        }
      });
    }
    for (int variable = free; variable >= 0;) {
      const int row = reached_from_[variable];
      equation_of[variable] = row;
      std::swap(variable, variable_of_[row]);
    }
    return free >= 0;
  }

  std::vector<int> equation_of, rows, variables;

 private:
  const Pattern& pattern_;
  std::vector<int> variable_of_, reached_from_;
};

bool has_complete_pairing(const Pattern& pattern, Structure& structure) {
  Matching matching(pattern);
  for (int row = 0; row < pattern.rows(); ++row) {
    if (!matching.augment(row, [](int, int, int) { return true; })) structure.spare_equation = row;
  }
  structure.equation_of = matching.equation_of;
  if (structure.spare_equation < 0) return true;
  structure.spare_variable =
      static_cast<int>(std::ranges::find(matching.equation_of, -1) - matching.equation_of.begin());
  return false;
}

void pair_highest_derivatives(const Pattern& pattern, Structure& structure) {
  std::vector<int> differentiations(pattern.rows(), 0);
  std::vector<int> highest(structure.differential.begin(), structure.differential.end());
  const auto is_highest = [&](int row, int variable, int order) {
    return order + differentiations[row] == highest[variable];
  };
  Matching matching(pattern);
  for (int row = 0; row < pattern.rows(); ++row) {
    while (!matching.augment(row, is_highest)) {
      for (const int reached : matching.rows) ++differentiations[reached];
      for (const int reached : matching.variables) ++highest[reached];
      structure.regular = false;
    }
  }
  for (int row = 0; row < pattern.rows(); ++row) {
    if (differentiations[row] == 0) structure.constraint[row] = 0;
  }
  structure.equation_of = matching.equation_of;
}

/// A variable has index k if a residual of 1 moves it by h^(1 - k) in an implicit step h.
void find_indices(const Pattern& pattern, Structure& structure) {
  const int size = pattern.rows();
  std::vector<int> growth(size, -1);
  for (bool changed = true; changed;) {
    changed = false;
    for (int variable = 0; variable < size; ++variable) {
      int own_order = 0, largest = 0;
      for_each_variable(pattern, structure.equation_of[variable], [&](int other, int order) {
        if (other == variable) {
          own_order = std::max(own_order, order);
        } else {
          largest = std::max(largest, growth[other] + order);
        }
      });
      changed = changed || largest - own_order > growth[variable];
      growth[variable] = largest - own_order;
    }
  }
  for (int j = 0; j < size; ++j) structure.index[j] = 1 + std::max(growth[j], 0);
}

/// Tarjan's strongly connected components (SIAM J. Comput. 1, 1972), without recursion.
void find_levels(const Pattern& pattern, Structure& structure) {
  const int size = pattern.rows();
  Pattern needs;
  for (int variable = 0; variable < size; ++variable) {
    for_each_variable(pattern, structure.equation_of[variable], [&](int other, int order) {
      if (order == structure.differential[other]) needs.columns.push_back(other);
    });
    needs.starts.push_back(needs.entries());
  }
  std::vector<int>& level = structure.level;
  level.assign(size, -1);
  std::vector<int> number(size, -1), lowest(size), depth(size, 0), next = needs.starts, path, open;
  int visited = 0;
  for (int root = 0; root < size; ++root) {
    if (number[root] < 0) path.push_back(root);
    while (!path.empty()) {
      const int node = path.back();
      if (number[node] < 0) {
        number[node] = lowest[node] = visited++;
        open.push_back(node);
      }
      if (next[node] == needs.starts[node + 1]) {
        path.pop_back();
        while (lowest[node] == number[node] && level[node] < 0) {
          level[open.back()] = depth[node];
          open.pop_back();
        }
      } else if (const int other = needs.columns[next[node]]; number[other] < 0) {
        path.push_back(other);
      } else {
        const bool closed = level[other] >= 0;
        if (!closed) lowest[node] = std::min(lowest[node], lowest[other]);
        depth[node] = std::max(depth[node], closed ? level[other] + 1 : depth[other]);
        ++next[node];
      }
    }
  }
}

}  // namespace

Structure analyze(const Pattern& pattern) {
  const int size = pattern.rows();
  Structure structure;
  structure.differential.assign(size, 0);
  structure.constraint.assign(size, 1);
  structure.index.assign(size, 1);
  for (int row = 0; row < size; ++row) {
    for_each_variable(pattern, row, [&](int variable, int order) {
      if (order == 0) return;
      structure.differential[variable] = 1;
      structure.constraint[row] = 0;
    });
  }
  if (!has_complete_pairing(pattern, structure)) return structure;
  pair_highest_derivatives(pattern, structure);
  if (structure.regular) {
    find_levels(pattern, structure);
  } else {
    find_indices(pattern, structure);
  }
  return structure;
}

}  // namespace dynopt::integrate
