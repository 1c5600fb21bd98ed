"""Expressions as text in the user's names, for messages."""

from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.scope import Scope

_DEPTH = 5  # deeper operations print as "..."
_ATOM = 9
_INFIX = {
    Op.LESS: (" < ", 0),
    Op.LESS_EQUAL: (" <= ", 0),
    Op.EQUAL: (" == ", 0),
    Op.ADD: (" + ", 1),
    Op.SUBTRACT: (" - ", 1),
    Op.MULTIPLY: ("*", 2),
    Op.MASKED_PRODUCT: ("*", 2),
    Op.DIVIDE: ("/", 2),
    Op.POWER: ("**", 4),
}


def describe(scope: Scope, node: int) -> str:
    """A node as text, shortened if it is deep."""
    return _text(scope, node, _DEPTH)[0]


def _text(scope: Scope, node: int, depth: int) -> tuple[str, int]:
    """The text and how tightly it binds."""
    op = Op(scope.graph.op(node))
    if op == Op.CONSTANT:
        value = scope.graph.value(node)
        return f"{value:.12g}" if abs(value) > 1e6 else f"{value:g}", _ATOM if value >= 0 else 3
    if op == Op.SYMBOL and node not in scope.functionals:
        return scope.names.get(node, "?"), _ATOM
    if depth == 0:
        return "...", _ATOM
    if op == Op.SYMBOL:
        return _functional(scope, node, depth), _ATOM
    operands = scope.graph.operands(node)

    def part(index: int, least: int) -> str:
        text, binding = _text(scope, operands[index], depth - 1)
        return text if binding >= least else f"({text})"

    if op == Op.NEGATE:
        return f"-{part(0, 2)}", 1
    if op == Op.MULTIPLY and operands[0] == operands[1]:
        return f"{part(0, _ATOM)}**2", 4
    if op in _INFIX:
        sign, binding = _INFIX[op]
        left = part(0, binding + (op == Op.POWER))
        return left + sign + part(1, binding + (op not in (Op.ADD, Op.MULTIPLY))), binding
    name = {Op.TABLE: "interp", Op.CALL: "external"}.get(op, op.name.lower())
    count = 1 if op == Op.TABLE else len(operands)
    return f"{name}({', '.join(part(i, 0) for i in range(count))})", _ATOM


def _functional(scope: Scope, symbol: int, depth: int) -> str:
    meaning = scope.functionals[symbol]
    inner, binding = _text(scope, meaning.expression, depth - 1)
    if meaning.time is None:
        return f"integral({inner})"
    time = _text(scope, meaning.time, 3)[0]
    return f"{inner}({time})" if binding == _ATOM and "(" not in inner else f"at({inner}, {time})"
