// The graph's operations, with the simplifications that keep derivatives short.
#include <cmath>
#include <utility>

#include "expr/graph.hpp"

namespace dynopt {

Node Graph::negate(Node a) {
  const Entry x = entries_[a];
  if (x.op == Op::kConstant) return constant(-x.value);
  if (x.op == Op::kNegate) return x.a;
  if (x.op == Op::kMultiply && is_constant(x.a)) return multiply(negate(x.a), x.b);
  return make(Op::kNegate, a);
}

Node Graph::add(Node a, Node b) {
  if (a > b) std::swap(a, b);
  if (a == kZero) return b;
  const Entry x = entries_[a];
  const Entry y = entries_[b];
  if (x.op == Op::kConstant && y.op == Op::kConstant) return constant(x.value + y.value);
  if (y.op == Op::kNegate) return subtract(a, y.a);
  if (x.op == Op::kNegate) return subtract(b, x.a);
  return a == b ? multiply(constant(2), a) : make(Op::kAdd, a, b);
}

Node Graph::subtract(Node a, Node b) {
  if (b == kZero) return a;
  if (a == kZero) return negate(b);
  const Entry x = entries_[a];
  const Entry y = entries_[b];
  if (x.op == Op::kConstant && y.op == Op::kConstant) return constant(x.value - y.value);
  if (a == b) return kZero;
  return y.op == Op::kNegate ? add(a, y.a) : make(Op::kSubtract, a, b);
}

Node Graph::multiply(Node a, Node b) {
  if (a > b) std::swap(a, b);
  if (a == kZero) return kZero;
  if (a == kOne) return b;
  if (is_constant(b)) std::swap(a, b);  // a number always stands first
  const Entry x = entries_[a];
  const Entry y = entries_[b];
  if (x.op == Op::kConstant) {
    if (y.op == Op::kConstant) return constant(x.value * y.value);
    if (x.value == -1) return negate(b);
    if (y.op == Op::kNegate) return multiply(negate(a), y.a);
    if (y.op == Op::kMultiply && is_constant(y.a) && std::isnormal(x.value * entries_[y.a].value)) {
      return multiply(multiply(a, y.a), y.b);
    }
  }
  if (x.op == Op::kNegate) return negate(multiply(x.a, b));
  if (y.op == Op::kNegate) return negate(multiply(a, y.a));
  return make(Op::kMultiply, a, b);
}

Node Graph::divide(Node a, Node b) {
  const Entry y = entries_[b];
  if (y.op == Op::kConstant && is_constant(a)) return constant(entries_[a].value / y.value);
  // Only an exact reciprocal will do: floor(t / 3) and t / 3 >= 1 must not shift by a rounding.
  int exponent = 0;
  if (y.op == Op::kConstant && std::abs(std::frexp(y.value, &exponent)) == 0.5) {
    return multiply(constant(1 / y.value), a);
  }
  return a == kZero ? kZero : make(Op::kDivide, a, b);
}

Node Graph::power(Node base, Node exponent) {
  constexpr double kLargestUnrolled = 16;
  const double n = entries_[exponent].value;
  if (is_constant(exponent) && n == 0.5) return unary(Op::kSqrt, base);
  if (!is_constant(exponent) || n != std::floor(n) || std::abs(n) > kLargestUnrolled) {
    return make(Op::kPower, base, exponent);
  }
  Node result = kOne;
  for (int bits = static_cast<int>(std::abs(n)); bits > 0; bits /= 2) {
    if (bits % 2 == 1) result = multiply(result, base);
    if (bits > 1) base = multiply(base, base);
  }
  return n < 0 ? divide(kOne, result) : result;
}

Node Graph::unary(Op op, Node a) {
  if (op == Op::kNegate) return negate(a);
  return is_constant(a) ? constant(apply(op, entries_[a].value, 0)) : make(op, a);
}

Node Graph::binary(Op op, Node a, Node b) {
  if (is_constant(a) && is_constant(b)) {
    return constant(apply(op, entries_[a].value, entries_[b].value));
  }
  switch (op) {
    case Op::kAdd:
      return add(a, b);
    case Op::kSubtract:
      return subtract(a, b);
    case Op::kMultiply:
      return multiply(a, b);
    case Op::kDivide:
      return divide(a, b);
    case Op::kPower:
      return power(a, b);
    case Op::kMaskedProduct:
      if (is_constant(a) || is_constant(b)) return multiply(a, b);
      return make(op, std::min(a, b), std::max(a, b));
    default:
      return make(op, a, b);
  }
}

Node Graph::where(Node condition, Node a, Node b) {
  if (is_constant(condition)) return condition == kZero ? b : a;
  return a == b ? a : make(Op::kWhere, condition, a, b);
}

Node Graph::lookup(int table, int order, Node x, Node side) {
  if (order > 3) return kZero;
  if (is_constant(x) && is_constant(side)) {
    return constant(tables_[table]->evaluate(entries_[x].value, entries_[side].value, order));
  }
  return make(Op::kTable, x, side, 4 * table + order);
}

Node Graph::sum(std::span<const Node> terms) {
  Node total = kZero;
  for (const Node term : terms) total = add(total, term);
  return total;
}

Node Graph::dot(std::span<const Node> a, std::span<const Node> b) {
  Node total = kZero;
  for (std::size_t i = 0; i < a.size(); ++i) total = add(total, multiply(a[i], b[i]));
  return total;
}

}  // namespace dynopt
