// Storage of the graph, and walks over it. None recurses: a chain of 100,000 sums is ordinary.
#include "expr/graph.hpp"

#include <algorithm>
#include <bit>
#include <stdexcept>

namespace dynopt {
namespace {

std::size_t hash(const Graph::Entry& e) {
  constexpr std::uint64_t kMix = 0x9E3779B97F4A7C15;
  std::uint64_t h = std::bit_cast<std::uint64_t>(e.value) + static_cast<std::uint64_t>(e.op);
  for (const int part : {e.a, e.b, e.c}) h = (h ^ (h >> 32)) * kMix + static_cast<unsigned>(part);
  return (h * kMix) >> 32;
}

bool same(const Graph::Entry& x, const Graph::Entry& y) {
  return x.op == y.op && x.a == y.a && x.b == y.b && x.c == y.c &&
         std::bit_cast<std::uint64_t>(x.value) == std::bit_cast<std::uint64_t>(y.value);
}

}  // namespace

int Subgraph::find(Node node) const {
  const auto at = std::lower_bound(nodes.begin(), nodes.end(), node);
  return at != nodes.end() && *at == node ? static_cast<int>(at - nodes.begin()) : -1;
}

Graph::Graph() : buckets_(1024, -1) {
  constant(0);
  constant(1);
}

Graph Graph::restore(std::vector<Entry> entries, std::vector<Nodes> argument_lists) {
  Graph graph;
  graph.entries_ = std::move(entries);
  graph.argument_lists_ = std::move(argument_lists);
  for (int id = 0; const Nodes& list : graph.argument_lists_) graph.argument_list_ids_[list] = id++;
  graph.rehash();
  return graph;
}

template <class Visit>
void Graph::for_each_operand(Node node, Visit&& visit) const {
  const Entry& e = entries_[node];
  if (e.op == Op::kCall) {
    for (const Node argument : argument_lists_[e.a]) visit(argument);
    return;
  }
  if (e.a >= 0) visit(e.a);
  if (e.b >= 0) visit(e.b);
  if (e.op == Op::kWhere) visit(e.c);
}

Nodes Graph::operands(Node node) const {
  Nodes list;
  for_each_operand(node, [&](Node operand) { list.push_back(operand); });
  return list;
}

Node Graph::append(const Entry& entry) {
  if (size() >= kMaxNodes) {
    throw std::length_error(
        "the model and its derivatives need more than 50,000,000 operations; name repeated "
        "subexpressions as algebraic variables, which keeps the derivatives sparse");
  }
  entries_.push_back(entry);
  const Node node = size() - 1;
  for_each_operand(node, [&](Node operand) { entries_[node].kinds |= entries_[operand].kinds; });
  return node;
}

Node Graph::intern(Entry entry) {
  if (2 * entries_.size() >= buckets_.size()) rehash();
  const std::size_t mask = buckets_.size() - 1;
  std::size_t slot = hash(entry) & mask;
  for (; buckets_[slot] >= 0; slot = (slot + 1) & mask) {
    if (same(entries_[buckets_[slot]], entry)) return buckets_[slot];
  }
  return buckets_[slot] = append(entry);
}

void Graph::rehash() {
  buckets_.assign(std::bit_ceil(4 * entries_.size()), -1);
  const std::size_t mask = buckets_.size() - 1;
  for (Node node = 0; node < size(); ++node) {
    if (entries_[node].op == Op::kSymbol) continue;
    std::size_t slot = hash(entries_[node]) & mask;
    while (buckets_[slot] >= 0) slot = (slot + 1) & mask;
    buckets_[slot] = node;
  }
}

Node Graph::make(Op op, Node a, Node b, int c) {
  return intern({.op = op, .a = a, .b = b, .c = c});
}

Node Graph::constant(double value) { return intern({.value = value == 0 ? 0.0 : value}); }

Node Graph::symbol(std::uint16_t kinds) { return append({.op = Op::kSymbol, .kinds = kinds}); }

Node Graph::call(int function, int entry, const Nodes& arguments) {
  const auto [list, added] = argument_list_ids_.try_emplace(arguments, argument_lists_.size());
  if (added) argument_lists_.push_back(arguments);
  return make(Op::kCall, list->second, function, entry);
}

int Graph::add_table(Table table) {
  tables_.push_back(std::make_shared<const Table>(std::move(table)));
  return static_cast<int>(tables_.size()) - 1;
}

int Graph::add_external(std::shared_ptr<const External> function) {
  externals_.push_back(std::move(function));
  return static_cast<int>(externals_.size()) - 1;
}

Node Graph::rebuild(Node node, const Nodes& operands) {
  const Entry e = entries_[node];
  if (is_unary(e.op)) return unary(e.op, operands[0]);
  if (is_binary(e.op)) return binary(e.op, operands[0], operands[1]);
  if (e.op == Op::kWhere) return where(operands[0], operands[1], operands[2]);
  if (e.op == Op::kTable) return lookup(e.c / 4, e.c % 4, operands[0], operands[1]);
  return e.op == Op::kCall ? call(e.b, e.c, operands) : node;
}

Subgraph Graph::subgraph(std::span<const Node> outputs) const {
  scratch_.resize(entries_.size(), -1);
  Subgraph part;
  try {
    walk(outputs, part);
  } catch (const std::bad_alloc&) {
    scratch_.clear();  // the graph stays usable after a refusal
    throw;
  }
  for (const Node node : part.nodes) scratch_[node] = -1;
  return part;
}

void Graph::walk(std::span<const Node> outputs, Subgraph& part) const {
  const auto reach = [&](Node node) {
    if (scratch_[node] >= 0) return;
    scratch_[node] = 0;
    part.nodes.push_back(node);
  };
  for (const Node output : outputs) reach(output);
  for (int next = 0; next < part.size(); ++next) for_each_operand(part.nodes[next], reach);
  if (part.size() > size() / 16) {  // a scan is then quicker than a sort
    part.nodes.clear();
    for (Node node = 0; node < size(); ++node) {
      if (scratch_[node] >= 0) part.nodes.push_back(node);
    }
  } else {
    std::sort(part.nodes.begin(), part.nodes.end());
  }

  part.starts.reserve(part.size() + 1);
  part.operand_list.reserve(2 * part.nodes.size());
  part.starts.push_back(0);
  for (int position = 0; const Node node : part.nodes) {
    scratch_[node] = position++;
    for_each_operand(node, [&](Node operand) { part.operand_list.push_back(scratch_[operand]); });
    part.starts.push_back(static_cast<int>(part.operand_list.size()));
  }
}

Nodes Graph::substitute(std::span<const Node> outputs, std::span<const Node> from,
                        std::span<const Node> to) {
  if (from.empty()) return {outputs.begin(), outputs.end()};
  const Subgraph part = subgraph(outputs);
  std::vector<int> replacement(part.size(), -1);
  for (int i = 0; const Node node : from) {
    if (const int position = part.find(node); position >= 0) replacement[position] = i;
    ++i;
  }
  Nodes result;
  Nodes image(part.size());
  Nodes operands;
  for (std::size_t row = 0; row < to.size(); row += from.size()) {
    for (int i = 0; i < part.size(); ++i) {
      if (replacement[i] >= 0) {
        image[i] = to[row + replacement[i]];
        continue;
      }
      bool changed = false;
      operands.clear();
      for (const int operand : part.operands(i)) {
        operands.push_back(image[operand]);
        changed = changed || image[operand] != part.nodes[operand];
      }
      image[i] = changed ? rebuild(part.nodes[i], operands) : part.nodes[i];
    }
    for (const Node output : outputs) result.push_back(image[part.find(output)]);
  }
  return result;
}

}  // namespace dynopt
