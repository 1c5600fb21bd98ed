#include "linalg/kkt_ordering.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <cmath>
#include <utility>

namespace dynopt::kkt {
namespace {

constexpr int kNone = -1;
constexpr int kSmallFront = 8;   // pivots that are always worth merging
constexpr int kMostPivots = 48;  // in a front, so that most work is in its blocked update

// For each variable its row, or kNone. Large entries first, then shortest augmenting paths.
std::vector<int> match_rows(const NlpStructure& nlp, std::span<const double> jacobian) {
  const Buckets<int> entries(nlp.constraints, [&](const auto& put) {
    for (int k = 0; k < length(jacobian); ++k) {
      const int row = nlp.jacobian_rows[k];
      const int column = nlp.jacobian_columns[k];
      if (nlp.defining[row] && nlp.dependent[column] &&
          nlp.constraint_stage[row] == nlp.variable_stage[column]) {
        put(row, k);
      }
    }
  });
  std::vector<int> row_of(nlp.variables, kNone), column_of(nlp.constraints, kNone);
  for (int row = 0; row < nlp.constraints; ++row) {
    double best = 0;
    for (const int k : entries[row]) {
      if (row_of[nlp.jacobian_columns[k]] != kNone || !(std::abs(jacobian[k]) > best)) continue;
      best = std::abs(jacobian[k]);
      column_of[row] = nlp.jacobian_columns[k];
    }
    if (column_of[row] != kNone) row_of[column_of[row]] = row;
  }
  std::vector<int> seen(nlp.variables, kNone), reached_from(nlp.variables), queue;
  const auto find_free_column = [&](int root) {
    queue.assign(1, root);
    for (int next = 0; next < length(queue); ++next) {
      for (const int k : entries[queue[next]]) {
        const int column = nlp.jacobian_columns[k];
        if (seen[column] == root) continue;
        seen[column] = root;
        reached_from[column] = queue[next];
        if (row_of[column] == kNone) return column;
        queue.push_back(row_of[column]);
      }
    }
    return kNone;
  };
  for (int root = 0; root < nlp.constraints; ++root) {
    if (column_of[root] != kNone) continue;
    for (int column = find_free_column(root); column != kNone;) {
      row_of[column] = reached_from[column];
      std::swap(column, column_of[row_of[column]]);
    }
  }
  return row_of;
}

// The graph whose nodes are the pairs and the unknowns left single.
struct Graph {
  Buckets<int> members, neighbours;
};

Graph compress(const NlpStructure& nlp, const std::vector<int>& row_of) {
  std::vector<int> node_of(nlp.variables + nlp.constraints, kNone);
  int nodes = 0;
  for (int i = 0; i < length(node_of); ++i) {
    if (node_of[i] == kNone) node_of[i] = nodes++;
    if (i < nlp.variables && row_of[i] != kNone) node_of[nlp.variables + row_of[i]] = node_of[i];
  }
  const Buckets<int> repeated(nodes, [&](const auto& put) {
    const auto link = [&](int i, int j) {
      put(node_of[i], node_of[j]);
      put(node_of[j], node_of[i]);
    };
    for (int node = 0; node < nodes; ++node) put(node, node);  // Eigen wants the diagonal
    for (int k = 0; k < length(nlp.hessian_rows); ++k) {
      link(nlp.hessian_rows[k], nlp.hessian_columns[k]);
    }
    for (int k = 0; k < length(nlp.jacobian_rows); ++k) {
      link(nlp.variables + nlp.jacobian_rows[k], nlp.jacobian_columns[k]);
    }
  });
  Graph graph;
  graph.members = Buckets<int>(nodes, [&](const auto& put) {
    for (int i = 0; i < length(node_of); ++i) put(node_of[i], i);
  });
  std::vector<int> seen(nodes, kNone);
  for (int node = 0; node < nodes; ++node) {
    for (const int other : repeated[node]) {
      if (std::exchange(seen[other], node) != node) graph.neighbours.push(other);
    }
    graph.neighbours.close();
  }
  return graph;
}

// Dense rows come last.
std::vector<int> minimum_degree_order(const Buckets<int>& neighbours) {
  const int nodes = neighbours.size();
  Eigen::SparseMatrix<float> pattern(nodes, nodes);
  pattern.reserve(length(neighbours.items()));
  for (int node = 0; node < nodes; ++node) {
    pattern.startVec(node);
    for (const int other : neighbours[node]) {
      if (other >= node) pattern.insertBackByOuterInnerUnordered(node, other) = 1;
    }
  }
  pattern.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;
  Eigen::AMDOrdering<int>()(pattern.selfadjointView<Eigen::Lower>(), order);
  return {order.indices().data(), order.indices().data() + nodes};
}

// The elimination tree of the nodes, which are here named by their places in the order.
struct Tree {
  std::vector<int> parent;
  Buckets<int> boundary;  // the later nodes in each node's column of L
};

Tree eliminate_symbolically(const Buckets<int>& neighbours, const std::vector<int>& order) {
  const int nodes = length(order);
  std::vector<int> place(nodes), seen(nodes, kNone), child(nodes, kNone), sibling(nodes), column;
  for (int k = 0; k < nodes; ++k) place[order[k]] = k;
  Tree tree{std::vector<int>(nodes, kNone), {}};
  for (int k = 0; k < nodes; ++k) {
    column.clear();
    const auto add = [&](int other) {
      if (other > k && std::exchange(seen[other], k) != k) column.push_back(other);
    };
    for (const int other : neighbours[order[k]]) add(place[other]);
    for (int c = child[k]; c != kNone; c = sibling[c]) std::ranges::for_each(tree.boundary[c], add);
    for (const int other : column) tree.boundary.push(other);
    tree.boundary.close();
    if (column.empty()) continue;
    tree.parent[k] = std::ranges::min(column);
    sibling[k] = std::exchange(child[tree.parent[k]], k);
  }
  return tree;
}

// For each node the top node of its front. A child joins its parent if that adds few zeros.
std::vector<int> amalgamate(const Tree& tree, const std::vector<int>& weight) {
  const int nodes = length(weight);
  std::vector<int> pivots = weight, border(nodes), top(nodes);
  for (int k = 0; k < nodes; ++k) {
    for (const int other : tree.boundary[k]) border[k] += weight[other];
  }
  for (int k = 0; k < nodes; ++k) {
    top[k] = k;
    const int parent = tree.parent[k];
    if (parent == kNone) continue;
    const int merged = pivots[k] + pivots[parent];
    const int zeros = pivots[parent] + border[parent] - border[k];
    const bool cheap =
        (merged <= kSmallFront && zeros <= 2 * kSmallFront) || 5 * zeros <= border[k];
    if (!cheap || merged > kMostPivots) continue;
    top[k] = parent;
    pivots[parent] = merged;
  }
  for (int k = nodes - 1; k >= 0; --k) top[k] = top[top[k]];
  return top;
}

}  // namespace

AssemblyTree plan_fronts(const NlpStructure& structure, std::span<const double> jacobian) {
  const Graph graph = compress(structure, match_rows(structure, jacobian));
  const int nodes = graph.members.size();
  if (nodes == 0) return {};
  const std::vector<int> order = minimum_degree_order(graph.neighbours);
  const Tree tree = eliminate_symbolically(graph.neighbours, order);
  std::vector<int> weight(nodes);
  for (int k = 0; k < nodes; ++k) weight[k] = length(graph.members[order[k]]);
  const std::vector<int> top = amalgamate(tree, weight);
  const Buckets<int> pivots(nodes, [&](const auto& put) {
    for (int k = nodes - 1; k >= 0; --k) put(top[k], k);
  });
  const Buckets<int> children(nodes + 1, [&](const auto& put) {
    for (int k = 0; k < nodes; ++k) {
      if (top[k] == k) put(tree.parent[k] == kNone ? nodes : top[tree.parent[k]], k);
    }
  });

  // Parents first, depth first: its reverse is a postorder.
  std::vector<int> fronts, pending(children[nodes].begin(), children[nodes].end());
  while (!pending.empty()) {
    fronts.push_back(pending.back());
    pending.pop_back();
    pending.insert(pending.end(), children[fronts.back()].begin(), children[fronts.back()].end());
  }
  AssemblyTree plan;
  std::vector<int> list;
  for (int f = length(fronts) - 1; f >= 0; --f) {
    const int front = fronts[f];
    list.assign(tree.boundary[front].begin(), tree.boundary[front].end());
    std::ranges::sort(list, std::greater());
    list.insert(list.end(), pivots[front].begin(), pivots[front].end());
    for (const int k : list) {
      for (const int unknown : graph.members[order[k]]) plan.unknowns.push(unknown);
    }
    plan.unknowns.close();
    plan.pivots.push_back(0);
    for (const int k : pivots[front]) plan.pivots.back() += weight[k];
    plan.children.push_back(length(children[front]));
  }
  return plan;
}

}  // namespace dynopt::kkt
