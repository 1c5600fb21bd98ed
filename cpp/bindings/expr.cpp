#include <cstring>

#include "bindings/graph_access.hpp"
#include "expr/derivatives.hpp"
#include "expr/tape.hpp"
#include "expr/wide_nodes.hpp"

namespace dynopt::bindings {
namespace {

class PythonExternal : public External {
 public:
  PythonExternal(py::object callable, int input_count, int output_count)
      : External(input_count, output_count), function_(callable.release()) {}
  ~PythonExternal() override {
    const py::gil_scoped_acquire lock;
    function_.dec_ref();
  }

  void evaluate(std::span<const double> arguments, int order,
                std::span<double> result) const override {
    const py::gil_scoped_acquire lock;
    const Doubles values = function_(to_array(arguments), order);
    std::ranges::copy(view(values, result.size(), "an external function's result"), result.begin());
  }
  [[nodiscard]] py::handle function() const { return function_; }

 private:
  py::handle function_;
};

Op operation(int code, bool (*belongs)(Op)) {
  const auto op = static_cast<Op>(code);
  if (!belongs(op)) throw py::value_error("wrong number of operands");
  return op;
}

py::tuple triplets(const SparseNodes& matrix) {
  return py::make_tuple(to_array(matrix.rows), to_array(matrix.columns), to_array(matrix.nodes));
}

int add_table(Graph& graph, const Doubles& breaks, const Doubles& pieces) {
  if (breaks.size() == 0) throw py::value_error("a table needs a break");
  Table table{to_vector(breaks), {}};
  table.pieces.resize(breaks.size() + 1);
  const auto values = view(pieces, 4 * table.pieces.size(), "pieces");
  std::memcpy(table.pieces.data(), values.data(), values.size_bytes());
  return graph.add_table(std::move(table));
}

int add_external(Graph& graph, py::object function, int inputs, int outputs) {
  return graph.add_external(std::make_shared<PythonExternal>(std::move(function), inputs, outputs));
}

py::tuple save(const Graph& graph) {
  py::list tables;
  py::list externals;
  for (const auto& table : graph.tables()) {
    const std::span pieces(table->pieces.front().data(), 4 * table->pieces.size());
    tables.append(py::make_tuple(to_array(table->breaks), to_array(pieces)));
  }
  for (const auto& external : graph.externals()) {
    const auto& box = dynamic_cast<const PythonExternal&>(*external);
    externals.append(py::make_tuple(box.function(), box.inputs, box.outputs));
  }
  const py::bytes entries(reinterpret_cast<const char*>(&graph[0]),
                          graph.size() * sizeof(Graph::Entry));
  return py::make_tuple(entries, graph.argument_lists(), tables, externals);
}

Graph restore(const py::tuple& state) {
  const auto bytes = state[0].cast<std::string>();
  std::vector<Graph::Entry> entries(bytes.size() / sizeof(Graph::Entry));
  std::memcpy(entries.data(), bytes.data(), entries.size() * sizeof(Graph::Entry));
  Graph graph = Graph::restore(std::move(entries), state[1].cast<std::vector<Nodes>>());
  for (const auto& table : state[2].cast<std::vector<py::tuple>>()) {
    add_table(graph, table[0].cast<Doubles>(), table[1].cast<Doubles>());
  }
  for (const auto& box : state[3].cast<std::vector<py::tuple>>()) {
    add_external(graph, box[0], box[1].cast<int>(), box[2].cast<int>());
  }
  return graph;
}

template <class Make>
Ints collect(py::ssize_t count, Make make) {
  Ints nodes(count);
  int* out = nodes.mutable_data();
  for (py::ssize_t i = 0; i < count; ++i) out[i] = make(i);
  return nodes;
}

Ints matrix_product(Graph& g, const Ints& left, const Ints& right) {
  const auto a = checked(g, left);
  const auto b = checked(g, right);
  const py::ssize_t rows = left.shape(0), depth = left.shape(1), columns = right.shape(1);
  view(right, depth * columns, "right");
  std::vector<Node> terms(depth);
  Ints sums = collect(rows * columns, [&](auto i) {
    for (py::ssize_t k = 0; k < depth; ++k) {
      terms[k] = g.binary(Op::kMultiply, a[i / columns * depth + k], b[k * columns + i % columns]);
    }
    return g.sum(terms);
  });
  return sums.reshape({rows, columns});
}

void bind_building(py::class_<Graph>& graph) {
  graph.def("constant", &Graph::constant)
      .def("symbol", &Graph::symbol)
      .def("unary",
           [](Graph& g, int op, Node a) { return g.unary(operation(op, is_unary), checked(g, a)); })
      .def("binary",
           [](Graph& g, int op, Node a, Node b) {
             return g.binary(operation(op, is_binary), checked(g, a), checked(g, b));
           })
      .def("where",
           [](Graph& g, Node condition, Node a, Node b) {
             return g.where(checked(g, condition), checked(g, a), checked(g, b));
           })
      .def("add_table", add_table)
      .def("add_external", add_external)
      .def("lookup",
           [](Graph& g, unsigned table, Node x) {
             if (table >= g.tables().size()) throw py::index_error("no such table");
             return g.lookup(static_cast<int>(table), 0, checked(g, x), x);
           })
      .def("call",
           [](Graph& g, int function, const Ints& arguments) {
             const External& box = *g.externals().at(function);
             view(arguments, box.inputs, "arguments");
             checked(g, arguments);
             return collect(box.outputs,
                            [&](auto k) { return g.call(function, k, to_vector(arguments)); });
           })
      .def("constants",
           [](Graph& g, const Doubles& values) {
             return collect(values.size(), [&](auto i) { return g.constant(values.data()[i]); });
           })
      .def("symbols",
           [](Graph& g, int count, int kinds) {
             return collect(count, [&](auto) { return g.symbol(kinds); });
           })
      .def("map",
           [](Graph& g, int op, const Ints& left, const Ints& right) {
             const auto a = checked(g, left);
             const auto b = checked(g, right);
             view(right, a.size(), "right");
             return collect(left.size(), [&](auto i) {
               return is_unary(static_cast<Op>(op))
                          ? g.unary(static_cast<Op>(op), a[i])
                          : g.binary(operation(op, is_binary), a[i], b[i]);
             });
           })
      .def("matmul", matrix_product)
      .def("row_sums", [](Graph& g, const Ints& terms) {
        const auto all = checked(g, terms);
        const auto width = terms.shape(1);
        return collect(terms.shape(0),
                       [&](auto i) { return g.sum(all.subspan(i * width, width)); });
      });
}

void bind_reading(py::class_<Graph>& graph) {
  graph.def("__len__", &Graph::size)
      .def("op", [](const Graph& g, Node node) { return static_cast<int>(g[checked(g, node)].op); })
      .def("value", [](const Graph& g, Node node) { return g[checked(g, node)].value; })
      .def("kinds", [](const Graph& g, Node node) { return g[checked(g, node)].kinds; })
      .def("operands", [](const Graph& g, Node node) { return g.operands(checked(g, node)); })
      .def("table_breaks",
           [](const Graph& g, Node node) {
             return to_array(g.tables().at(g[checked(g, node)].c / 4)->breaks);
           })
      .def("ops",
           [](const Graph& g, const Ints& nodes) {
             const auto all = checked(g, nodes);
             return collect(nodes.size(), [&](auto i) { return static_cast<int>(g[all[i]].op); });
           })
      .def("kinds_of",
           [](const Graph& g, const Ints& nodes) {
             const auto all = checked(g, nodes);
             return collect(nodes.size(), [&](auto i) { return g[all[i]].kinds; });
           })
      .def("symbols_in",
           [](const Graph& g, const Ints& outputs, int kinds) {
             Nodes found = g.subgraph(checked(g, outputs)).nodes;
             std::erase_if(found, [&](Node node) {
               return g[node].op != Op::kSymbol || (g[node].kinds & kinds) == 0;
             });
             return to_array(found);
           })
      .def("wide_nodes",
           [](const Graph& g, const Ints& outputs, int kinds, int apart, int limit) {
             return to_array(wide_nodes(g, checked(g, outputs), kinds, apart, limit));
           })
      .def("reachable", [](const Graph& g, const Ints& outputs) {
        return to_array(g.subgraph(checked(g, outputs)).nodes);
      });
}

void bind_transforms(py::class_<Graph>& graph) {
  graph
      .def("rebuild",
           [](Graph& g, Node node, const Ints& operands) {
             view(operands, g.operands(checked(g, node)).size(), "operands");
             checked(g, operands);
             return g.rebuild(node, to_vector(operands));
           })
      .def("substitute",
           [](Graph& g, const Ints& outputs, const Ints& from, const Ints& to) {
             if (from.size() > 0 && to.size() % from.size() != 0) {
               throw py::value_error("each row needs a replacement for each node");
             }
             return to_array(g.substitute(checked(g, outputs), checked(g, from), checked(g, to)));
           })
      .def("jacobian",
           [](Graph& g, const Ints& outputs, const Ints& inputs) {
             return triplets(jacobian(g, checked(g, outputs), checked(g, inputs)));
           })
      .def("hessian",
           [](Graph& g, Node output, const Ints& inputs) {
             return triplets(hessian(g, checked(g, output), checked(g, inputs)));
           })
      .def("directional", [](Graph& g, const Ints& outputs, const Ints& inputs, const Ints& rates) {
        view(rates, inputs.size(), "directions");
        return to_array(directional(g, checked(g, outputs), checked(g, inputs), checked(g, rates)));
      });
}

Doubles run(const Tape& tape, const Doubles& inputs) {
  if (inputs.ndim() < 1 || inputs.ndim() > 2 || inputs.shape(0) != tape.inputs()) {
    throw py::value_error("a tape takes one row for each input");
  }
  const py::ssize_t count = inputs.ndim() == 2 ? inputs.shape(1) : 1;
  Doubles outputs =
      inputs.ndim() == 2 ? Doubles({py::ssize_t{tape.outputs()}, count}) : Doubles(tape.outputs());
  double* out = outputs.mutable_data();
  {
    const py::gil_scoped_release unlocked;
    tape.evaluate(inputs.data(), out, static_cast<int>(count));
  }
  return outputs;
}

/// A kernel that passes a limit on size, or runs out of memory, refuses the problem.
void refuse_excess(std::exception_ptr thrown) {
  const auto refuse = [](const char* message) {
    py::set_error(py::module_::import("dynopt_cpp.errors").attr("ModelError"), message);
  };
  try {
    if (thrown) std::rethrow_exception(std::move(thrown));
  } catch (const std::length_error& error) {
    refuse(error.what());
  } catch (const std::bad_alloc&) {
    refuse(
        "the problem does not fit in memory; use fewer elements, points or intervals, "
        "dy.Collocation() with dy.InteriorPoint(), or algebraic variables for long expressions");
  }
}

}  // namespace

void bind_expr(py::module_& module) {
  py::register_local_exception_translator(refuse_excess);
  py::class_<Graph> graph(module, "Graph");
  graph.def(py::init<>()).def(py::pickle(&save, &restore));
  bind_building(graph);
  bind_reading(graph);
  bind_transforms(graph);

  py::class_<Tape, std::shared_ptr<Tape>>(module, "Tape")
      .def(py::init([](const Graph& g, const Ints& inputs, const Ints& outputs) {
        return std::make_shared<Tape>(g, checked(g, inputs), checked(g, outputs));
      }))
      .def_property_readonly("operations", &Tape::operations)
      .def("__call__", run);
}

}  // namespace dynopt::bindings
