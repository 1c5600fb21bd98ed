#include "linalg/sparse_pattern.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>

namespace dynopt {
namespace {

/// `order`, stably sorted by keys in [0, range).
std::vector<int> counting_sort(const std::vector<int>& order, std::span<const int> keys,
                               int range) {
  std::vector<int> next(range + 1), sorted(order.size());
  for (const int key : keys) {
    if (key < 0 || key >= range) throw std::invalid_argument("a sparse index is out of range");
    ++next[key + 1];
  }
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (const int entry : order) sorted[next[keys[entry]]++] = entry;
  return sorted;
}

/// The row matched to each column, or -1: depth-first augmenting paths with look-ahead (Duff, ACM
/// TOMS 7, 1981).
std::vector<int> maximum_matching(const SparsePattern& a, Fault& fault) {
  const int n = a.rows();
  std::vector<int> owner(n, -1), visited(n, -1), ahead(a.start), next(n), path;
  for (int root = 0; root < n; ++root) {
    path.assign(1, root);
    next[root] = a.start[root];
    int vacant = -1;
    while (!path.empty()) {
      const int row = path.back(), end = a.start[row + 1];
      while (ahead[row] < end && owner[a.column[ahead[row]]] >= 0) ++ahead[row];
      if (ahead[row] < end) {
        vacant = a.column[ahead[row]];
        break;
      }
      while (next[row] < end && visited[a.column[next[row]]] == root) ++next[row];
      if (next[row] == end) {
        path.pop_back();
        continue;
      }
      const int column = a.column[next[row]];
      visited[column] = root;
      path.push_back(owner[column]);
      next[owner[column]] = a.start[owner[column]];
    }
    if (vacant < 0) {
      if (fault.row < 0) fault.row = root;
      continue;
    }
    owner[vacant] = path.back();
    path.pop_back();
    for (const int row : path) owner[a.column[next[row]]] = row;
  }
  return owner;
}

/// Strong components of the graph row -> owner of a column, dependencies first (Tarjan, SIAM J.
/// Comput. 1, 1972).
std::vector<int> strong_components(const SparsePattern& a, const std::vector<int>& owner) {
  const int n = a.rows();
  std::vector<int> block(n, -1), number(n, -1), low(n), next(a.start), path, open;
  int numbered = 0, blocks = 0;
  const auto enter = [&](int row) {
    number[row] = low[row] = numbered++;
    path.push_back(row);
    open.push_back(row);
  };
  for (int root = 0; root < n; ++root) {
    if (number[root] < 0) enter(root);
    while (!path.empty()) {
      const int row = path.back();
      if (next[row] < a.start[row + 1]) {
        const int other = owner[a.column[next[row]++]];
        if (number[other] < 0) {
          enter(other);
        } else if (block[other] < 0) {
          low[row] = std::min(low[row], number[other]);
        }
        continue;
      }
      path.pop_back();
      if (!path.empty()) low[path.back()] = std::min(low[path.back()], low[row]);
      if (low[row] < number[row]) continue;
      for (; block[row] < 0; open.pop_back()) block[open.back()] = blocks;
      ++blocks;
    }
  }
  return block;
}

}  // namespace

SparsePattern::SparsePattern(int row_count, int column_count, std::span<const int> entry_rows,
                             std::span<const int> entry_columns) {
  if (row_count < 0 || column_count < 0 || entry_rows.size() != entry_columns.size()) {
    throw std::invalid_argument("the sizes of a sparse pattern do not agree");
  }
  std::vector<int> order(entry_rows.size());
  std::iota(order.begin(), order.end(), 0);
  order = counting_sort(counting_sort(order, entry_columns, column_count), entry_rows, row_count);
  start.assign(row_count + 1, 0);
  slot.resize(order.size());
  column.reserve(order.size());
  for (const int entry : order) {
    int& length = start[entry_rows[entry] + 1];
    if (length == 0 || column.back() != entry_columns[entry]) {
      column.push_back(entry_columns[entry]);
      ++length;
    }
    slot[entry] = static_cast<int>(column.size()) - 1;
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
}

void SparsePattern::multiply(std::span<const double> values, std::span<const double> x,
                             std::span<double> y) const {
  for (int row = 0; row < rows(); ++row) {
    double sum = 0;
    for (int k = start[row]; k < start[row + 1]; ++k) sum += values[k] * x[column[k]];
    y[row] = sum;
  }
}

BlockTriangularForm::BlockTriangularForm(const SparsePattern& square) {
  const std::vector<int> owner = maximum_matching(square, fault);
  if (fault.row >= 0) {
    fault.column = static_cast<int>(std::ranges::find(owner, -1) - owner.begin());
    return;
  }
  row_block = strong_components(square, owner);
  for (const int row : owner) column_block.push_back(row_block[row]);
}

}  // namespace dynopt
