// From a graph to instructions: fusing products into sums, and reusing registers.
#include "expr/tape.hpp"

#include <map>
#include <stdexcept>
#include <tuple>

namespace dynopt {

class Tape::Compiler {
 public:
  Compiler(Tape& tape, const Graph& graph, std::span<const Node> outputs)
      : tape_(tape),
        graph_(graph),
        part_(graph.subgraph(outputs)),
        uses_(part_.size(), 0),
        place_(part_.size(), -1),
        fused_(part_.size(), 0) {
    for (const int operand : part_.operand_list) ++uses_[operand];
    for (const Node output : outputs) uses_[part_.find(output)] += 2;  // never fused or freed
  }

  void compile(std::span<const Node> inputs, std::span<const Node> outputs) {
    place_leaves(inputs);
    choose_fusions();
    tape_.code_.reserve(part_.size());
    for (int i = 0; i < part_.size(); ++i) {
      if (place_[i] < 0 && fused_[i] == 0) emit(i);
    }
    for (const Node output : outputs) tape_.output_registers_.push_back(place_[part_.find(output)]);
  }

 private:
  [[nodiscard]] const Graph::Entry& entry(int position) const {
    return graph_[part_.nodes[position]];
  }

  void place_leaves(std::span<const Node> inputs) {
    for (const Node input : inputs) {
      if (const int position = part_.find(input); position >= 0)
        place_[position] = tape_.registers_;
      ++tape_.registers_;
    }
    for (int i = 0; i < part_.size(); ++i) {
      if (place_[i] >= 0) continue;
      if (entry(i).op == Op::kSymbol) throw std::invalid_argument("a symbol has no value here");
      if (entry(i).op != Op::kConstant) continue;
      place_[i] = tape_.registers_++;
      tape_.constants_.push_back(entry(i).value);
    }
    reserved_ = tape_.registers_;
  }

  void choose_fusions() {
    for (int i = 0; i < part_.size(); ++i) {
      if (entry(i).op != Op::kAdd && entry(i).op != Op::kSubtract) continue;
      for (const int operand : {part_.operands(i)[1], part_.operands(i)[0]}) {
        if (entry(operand).op == Op::kMultiply && uses_[operand] == 1 && place_[operand] < 0) {
          fused_[operand] = 1;
          break;
        }
      }
    }
  }

  /// The register of an operand, which is free again after its last use.
  int take(int position) {
    const int place = place_[position];
    if (--uses_[position] == 0 && place >= reserved_ && entry(position).op != Op::kCall) {
      free_.push_back(place);
    }
    return place;
  }

  int allocate() {
    if (free_.empty()) return tape_.registers_++;
    const int place = free_.back();
    free_.pop_back();
    return place;
  }

  void emit(int position) {
    const Graph::Entry& e = entry(position);
    if (e.op == Op::kCall) {
      emit_call(position);
      return;
    }
    const auto in = part_.operands(position);
    Instruction made{e.op, 0, 0, 0, 0};
    if (in.size() == 2 && (fused_[in[0]] != 0 || fused_[in[1]] != 0)) {
      const int product = fused_[in[0]] != 0 ? 0 : 1;
      const Op difference = product == 0 ? Op::kMultiplySubtract : Op::kSubtractProduct;
      made.op = e.op == Op::kAdd ? Op::kMultiplyAdd : difference;
      made.a = take(part_.operands(in[product])[0]);
      made.b = take(part_.operands(in[product])[1]);
      made.c = take(in[1 - product]);
    } else {
      made.a = take(in[0]);
      made.b = in.size() > 1 ? take(in[1]) : made.a;
      made.c = in.size() > 2 ? take(in[2]) : made.a;
      if (e.op == Op::kTable) made.c = e.c;
    }
    made.result = place_[position] = allocate();
    tape_.code_.push_back(made);
  }

  void emit_call(int position) {
    const Graph::Entry& e = entry(position);
    Invocation call{graph_.externals()[e.b], 0, graph_.externals()[e.b]->outputs, {}};
    int offset = e.c;
    for (; offset >= call.size; ++call.order) {
      offset -= call.size;
      call.size *= call.function->inputs;
    }
    for (const int operand : part_.operands(position)) call.arguments.push_back(take(operand));
    const auto [known, added] = results_.try_emplace({e.a, e.b, call.order}, tape_.registers_);
    if (added) {
      const int index = static_cast<int>(tape_.invocations_.size());
      tape_.code_.push_back({Op::kCall, tape_.registers_, 0, 0, index});
      tape_.registers_ += call.size;
      tape_.invocations_.push_back(std::move(call));
    }
    place_[position] = known->second + offset;
  }

  Tape& tape_;
  const Graph& graph_;
  Subgraph part_;
  std::vector<int> uses_, place_, free_;
  std::vector<char> fused_;
  int reserved_ = 0;
  std::map<std::tuple<int, int, int>, int> results_;  // by arguments, function and order
};

Tape::Tape(const Graph& graph, std::span<const Node> inputs, std::span<const Node> outputs)
    : inputs_(static_cast<int>(inputs.size())), tables_(graph.tables()) {
  Compiler(*this, graph, outputs).compile(inputs, outputs);
}

int Tape::best_lanes(int count) const {
  constexpr int kRegistersInCache = 4000;
  if (count == 1) return 1;
  return count <= 8 || registers_ > kRegistersInCache ? 4 : TapeRunner::kWide;
}

void Tape::evaluate(const double* in, double* out, int count) const {
  TapeRunner runner(*this, best_lanes(count));
  const auto stride = static_cast<std::size_t>(count);
  for (int first = 0; first < count; first += runner.lanes()) {
    const int used = std::min(runner.lanes(), count - first);
    for (int i = 0; i < inputs(); ++i) {
      const double* row = in + i * stride + first;
      std::fill(std::copy_n(row, used, runner.input(i)), runner.input(i + 1), row[used - 1]);
    }
    runner.run();
    for (int k = 0; k < outputs(); ++k)
      std::copy_n(runner.output(k), used, out + k * stride + first);
  }
}

}  // namespace dynopt
