// A hash-consed expression graph: equal expressions are one node.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <vector>

#include "expr/functions.hpp"
#include "expr/op.hpp"

namespace dynopt {

/// Nodes are numbered in the order of creation, so operands come before their users.
using Node = int;
using Nodes = std::vector<Node>;

/// The nodes that some outputs depend on, in rising order, with operands given by position.
struct Subgraph {
  Nodes nodes;
  std::vector<int> starts, operand_list;

  [[nodiscard]] int size() const { return static_cast<int>(nodes.size()); }
  [[nodiscard]] std::span<const int> operands(int position) const {
    return {operand_list.data() + starts[position], operand_list.data() + starts[position + 1]};
  }
  /// The position of a node, or -1.
  [[nodiscard]] int find(Node node) const;
};

/// Not thread-safe, even to read. Tapes made from it are.
class Graph {
 public:
  /// Building past this many nodes throws std::length_error.
  static constexpr int kMaxNodes = 50'000'000;
  static constexpr Node kZero = 0;
  static constexpr Node kOne = 1;

  struct Entry {
    Op op = Op::kConstant;
    std::uint16_t kinds = 0;  // the union of the kinds of the symbols below
    // Operands. A table has 4 id + order in c. A call has its argument list, function and entry.
    int a = -1, b = -1, c = -1;
    double value = 0;
  };

  Graph();

  Node constant(double value);
  /// A new unknown. `kinds` is a set of bits of the caller's choosing.
  Node symbol(std::uint16_t kinds = 1);
  Node unary(Op op, Node a);
  Node binary(Op op, Node a, Node b);
  Node where(Node condition, Node a, Node b);
  Node lookup(int table, int order, Node x, Node side);
  Node call(int function, int entry, const Nodes& arguments);

  Node add(Node a, Node b);
  Node subtract(Node a, Node b);
  Node multiply(Node a, Node b);
  Node divide(Node a, Node b);
  Node negate(Node a);
  Node sum(std::span<const Node> terms);
  Node dot(std::span<const Node> a, std::span<const Node> b);

  int add_table(Table table);
  int add_external(std::shared_ptr<const External> function);

  /// The same operation as `node`, on other operands.
  Node rebuild(Node node, const Nodes& operands);
  [[nodiscard]] Subgraph subgraph(std::span<const Node> outputs) const;
  /// The outputs with the nodes `from` replaced, once for each row of `to`, row after row.
  Nodes substitute(std::span<const Node> outputs, std::span<const Node> from,
                   std::span<const Node> to);

  [[nodiscard]] int size() const { return static_cast<int>(entries_.size()); }
  const Entry& operator[](Node node) const { return entries_[node]; }
  [[nodiscard]] bool is_constant(Node node) const { return entries_[node].op == Op::kConstant; }
  [[nodiscard]] Nodes operands(Node node) const;
  [[nodiscard]] const auto& tables() const { return tables_; }
  [[nodiscard]] const auto& externals() const { return externals_; }
  [[nodiscard]] const auto& argument_lists() const { return argument_lists_; }

  /// Rebuilds a stored graph node for node; its tables and externals are added afterwards.
  static Graph restore(std::vector<Entry> entries, std::vector<Nodes> argument_lists);

 private:
  template <class Visit>
  void for_each_operand(Node node, Visit&& visit) const;
  void walk(std::span<const Node> outputs, Subgraph& part) const;
  Node append(const Entry& entry);
  Node intern(Entry entry);
  Node make(Op op, Node a, Node b = -1, int c = -1);
  Node power(Node base, Node exponent);
  void rehash();

  std::vector<Entry> entries_;
  Nodes buckets_;
  std::vector<std::shared_ptr<const Table>> tables_;
  std::vector<std::shared_ptr<const External>> externals_;
  std::vector<Nodes> argument_lists_;
  std::map<Nodes, int> argument_list_ids_;
  mutable std::vector<int> scratch_;  // -1 between walks, so a walk costs only what it visits
};

}  // namespace dynopt
