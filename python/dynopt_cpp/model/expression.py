"""Symbolic scalars and arrays that behave like Python's numbers and NumPy's arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from dynopt_cpp.arrays import Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model import arrays
from dynopt_cpp.model.ops import COMPARISONS, COMPOSED, DIRECT, ZERO, Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Scope, transfer

_TAKE_INFINITY = {*COMPARISONS, "minimum", "maximum", "fmin", "fmax"}
_REDUCTIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
}
_PLAIN_NUMBERS = {float, int, np.float64, np.int64}
_LARGEST = 1.7e308


class BadIndexError(ModelError, IndexError):
    """An index that an array of expressions does not have."""


def _scalar(scope: Scope, code: int, left: Any, right: Any) -> Expr | None:
    """One operation on scalars, or None for other operands. Most of a model takes this shortcut."""
    a, b = _scalar_node(scope, left), _scalar_node(scope, right)
    if a < 0 or b < 0:
        return None
    node = scope.graph.binary(code, a, b)
    if node == ZERO:
        scope.cancelled.update((a, b))
    return Expr(scope, node)


def _scalar_node(scope: Scope, value: Any) -> int:
    if type(value) is Expr:
        return value.node if value.scope is scope else -1
    if type(value) in _PLAIN_NUMBERS and -_LARGEST < value < _LARGEST:
        return scope.graph.constant(value)
    return -1


def _operator(name: str, reflected: bool = False) -> Callable[[Symbolic, Any], Any]:
    code = int(DIRECT.get(name, 0))

    def method(self: Symbolic, other: Any) -> Any:
        left, right = (other, self) if reflected else (self, other)
        if code and (result := _scalar(self.scope, code, left, right)) is not None:
            return result
        return NotImplemented if other is None or type(other) is str else apply(name, left, right)

    return method


def _function(name: str) -> Callable[..., Any]:
    return lambda *operands: apply(name, *operands)


class Symbolic:
    """What scalar and array expressions share. `nodes` has the expression's shape."""

    __slots__ = ("scope",)
    __array_priority__ = 1000
    scope: Scope

    @property
    def nodes(self) -> Ints:
        """The graph's nodes, in the expression's shape."""
        return np.array(self.node) if isinstance(self, Expr) else self.array  # type: ignore[attr-defined]

    @property
    def shape(self) -> tuple[int, ...]:
        """As for a NumPy array."""
        return self.nodes.shape

    @property
    def size(self) -> int:
        """As for a NumPy array."""
        return self.nodes.size

    @property
    def ndim(self) -> int:
        """As for a NumPy array."""
        return self.nodes.ndim

    @property
    def name(self) -> str:
        """The name of a variable, or else the expression as text."""
        nodes = self.nodes
        if nodes.ndim == 0:
            return describe(self.scope, int(nodes))
        name, size = self.scope.vectors.get(int(nodes.flat[0]) if nodes.size else -1, ("", -1))
        if nodes.shape == (size,) and (np.diff(nodes) == 1).all():
            return name
        shown = [describe(self.scope, int(node)) for node in nodes.flat[:4]]
        return f"[{', '.join(shown + ['...'] * (nodes.size > 4))}]"

    def __repr__(self) -> str:
        return self.name

    def __hash__(self) -> int:
        return hash((id(self.scope), *self.nodes.ravel().tolist()))

    def __bool__(self) -> bool:
        raise ModelError(
            f"the expression {self} has no truth value, so `if`, `and`, `or`, `max`, `min` and "
            "`a <= x <= b` cannot use it. Write dy.where(condition, a, b), `&` and `|`, np.maximum, "
            "np.minimum, or two separate constraints; to compare a list, np.stack it first"
        )

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"the expression {self} has no value yet, so `float`, the `math` module and arrays of "
            "floats cannot take it. Use NumPy's functions (np.exp for math.exp), collect "
            "expressions in a list, or wrap the function with dy.external"
        )

    __int__ = __complex__ = __round__ = __trunc__ = __floor__ = __ceil__ = __float__
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__ = _operator("equal")
    __ne__ = _operator("not_equal")
    __neg__, __pos__ = _function("negative"), _function("positive")
    __abs__, __invert__ = _function("absolute"), _function("invert")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce" and ufunc in _REDUCTIONS:
            return _REDUCTIONS[ufunc](inputs[0], **{"axis": 0} | options)
        if method != "__call__":
            raise ModelError(f"np.{ufunc.__name__}.{method} does not take expressions")
        result = apply(ufunc.__name__, *inputs)
        for target in options.get("out", ()):  # `array += expression`
            if not isinstance(target, Symbolic) and target.dtype != object:
                self.__float__()
            target[...] = result
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        try:
            return self._call(function, args, options)
        except ModelError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise ModelError(
                f"np.{function.__name__} cannot take {self} with these arguments ({error}); "
                "write it out, or wrap it with dy.external"
            ) from error

    def _call(self, function: Any, args: Any, options: Any) -> Any:
        scope, name = self.scope, function.__name__
        if name in arrays.FUNCTIONS:
            convert = arrays.Converter(scope.graph, lambda value: nodes_of(scope, value, True))
            return wrap(scope, arrays.FUNCTIONS[name](convert, *args, **options))
        # NumPy's own code does the rest, on arrays of scalar expressions.
        named = {key: _to_objects(value) for key, value in options.items()}
        return _from_objects(scope, function(*_to_objects(args), **named))


class Expr(Symbolic):
    """A scalar expression."""

    __slots__ = ("node",)

    def __init__(self, scope: Scope, node: int) -> None:
        self.scope = scope
        self.node = node


# NumPy looks for methods of these names on the members of an array of objects.
for _name in (*DIRECT, *COMPOSED):
    setattr(Expr, _name, _function(_name))


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **options: function(self, *args, **options)


class ExprArray(Symbolic):
    """An array of expressions."""

    __slots__ = ("array",)

    def __init__(self, scope: Scope, array: Ints) -> None:
        self.scope = scope
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return (wrap(self.scope, row) for row in self.array)

    def __getitem__(self, index: Any) -> Any:
        try:
            return wrap(self.scope, self.array[index])
        except IndexError as error:
            raise BadIndexError(f"{self} of shape {self.shape} has no member {index!r}") from error

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.array.flags.writeable:
            raise ModelError(f"{self} is a variable and cannot be assigned to; use p.equation")
        self.array[index] = nodes_of(self.scope, value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is not None and dtype != np.dtype(object):
            self.__float__()
        members = (Expr(self.scope, node) for node in self.array.ravel().tolist())
        return np.fromiter(members, object, self.size).reshape(self.shape)

    @property
    def T(self) -> ExprArray:
        """The transpose."""
        return ExprArray(self.scope, self.array.T)

    def reshape(self, *shape: Any) -> Any:
        """As for a NumPy array."""
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def copy(self) -> ExprArray:
        """A copy whose members can be assigned."""
        return ExprArray(self.scope, self.array.copy())

    def tolist(self) -> Any:
        """The members as nested lists."""
        return np.asarray(self).tolist()

    sum, prod, mean, dot = _method(np.sum), _method(np.prod), _method(np.mean), _method(np.dot)
    min, max, cumsum, clip = _method(np.min), _method(np.max), _method(np.cumsum), _method(np.clip)
    ravel, flatten, transpose = _method(np.ravel), _method(np.ravel), _method(np.transpose)


class Relation(Symbolic):
    """A comparison `left sign right`. In arithmetic it is 1 where it holds and 0 elsewhere."""

    __slots__ = ("array", "comparison", "left", "right", "sign")

    def __init__(self, scope: Scope, name: str, left: Ints, right: Ints) -> None:
        op, reverse = COMPARISONS[name]
        self.scope, self.comparison, self.left, self.right = scope, name, left, right
        self.sign = "==" if op == Op.EQUAL else ">=" if reverse else "<="
        a, b = (right, left) if reverse else (left, right)
        self.array = scope.graph.map(op, a, b).reshape(left.shape)

    def __getitem__(self, index: Any) -> Any:
        sides = np.asarray(self.left[index]), np.asarray(self.right[index])
        return Relation(self.scope, self.comparison, *sides)

    def __bool__(self) -> bool:
        # A dictionary compares keys of equal hash, which are then one and the same expression.
        return (self.sign == "==" and np.array_equal(self.left, self.right)) or super().__bool__()


def wrap(scope: Scope, nodes: Any) -> Any:
    """The expression, scalar or array, for the given nodes."""
    if isinstance(nodes, np.ndarray) and nodes.ndim:
        return ExprArray(scope, nodes)
    return Expr(scope, int(nodes))


def scope_of(*values: Any) -> Scope | None:
    """The scope of the first expression among the values or inside them."""
    for value in values:
        if isinstance(value, Symbolic):
            return value.scope
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.ravel().tolist()
        if isinstance(value, list | tuple) and (scope := scope_of(*value)):
            return scope
    return None


def nodes_of(scope: Scope, value: Any, infinity: bool = False) -> Ints:
    """The nodes for an expression, a number, or any nesting of them, in the same shape."""
    if isinstance(value, Symbolic):
        if value.scope is not scope:
            if value.scope.identity != scope.identity:
                raise ModelError(
                    f"{value} belongs to another problem; a variable serves only its own"
                )
            return transfer(value.scope, value.nodes, scope)
        return value.nodes
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
        if isinstance(value, Symbolic):
            return nodes_of(scope, value)
    if isinstance(value, list | tuple) and scope_of(value):
        members = [nodes_of(scope, member, infinity) for member in value]
        if len({member.shape for member in members}) > 1:
            raise ModelError("the members of a list in an expression must have one shape")
        return np.array(members)
    if (node := _scalar_node(scope, value)) >= 0:
        return np.array(node)
    numbers = _real_numbers(value.toarray() if hasattr(value, "toarray") else value)
    if not (~np.isnan(numbers) if infinity else np.isfinite(numbers)).all():
        raise ModelError(f"an expression holds a number that is not finite: {value}")
    return scope.graph.constants(numbers).reshape(numbers.shape)


def nodes_for(what: str, scope: Scope, value: Any) -> Ints:
    """As `nodes_of`, for an argument that an error should name."""
    try:
        return nodes_of(scope, value)
    except ModelError as error:
        raise ModelError(f"{what} is faulty: {error}") from None


def _real_numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind in "biuf" or (numbers.dtype == object and None not in numbers):
            return numbers.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{value!r} is not a real number, an array of them or an expression")


def apply(name: str, *operands: Any) -> Any:
    """NumPy's ufunc of that name, on operands of which at least one is symbolic."""
    scope = scope_of(*operands)
    assert scope is not None
    graph, code = scope.graph, DIRECT.get(name)
    if code is not None and len(operands) == 1 and type(operands[0]) is Expr:
        return Expr(scope, graph.unary(code, operands[0].node))
    if code and len(operands) == 2 and (result := _scalar(scope, code, *operands)) is not None:
        return result
    parts = [nodes_of(scope, operand, name in _TAKE_INFINITY) for operand in operands]
    if name in ("multiply", "matmul") and not all(part.all() for part in parts):
        scope.cancelled.update(*(np.unique(part).tolist() for part in parts))
    try:
        if name == "matmul":
            return wrap(scope, arrays.matmul(graph, *parts))
        if parts[0].shape != parts[-1].shape:
            parts = list(np.broadcast_arrays(*parts))
    except ValueError as error:
        shapes = " and ".join(
            f"{operand} of shape {part.shape}"
            if isinstance(operand, Symbolic)
            else f"shape {part.shape}"
            for operand, part in zip(operands, parts, strict=True)
        )
        raise ModelError(f"{shapes} do not match in `{name}`") from error
    if name in COMPARISONS:
        return Relation(scope, name, *parts)
    if name in DIRECT:
        return wrap(scope, graph.map(DIRECT[name], parts[0], parts[-1]).reshape(parts[0].shape))
    if name in COMPOSED:
        return wrap(scope, arrays.each(lambda *nodes: COMPOSED[name](graph, *nodes), *parts))
    raise ModelError(f"np.{name} does not take expressions; wrap it with dy.external")


def _to_objects(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return np.asarray(ExprArray(value.scope, value.nodes))
    return type(value)(map(_to_objects, value)) if type(value) in (list, tuple) else value


def _from_objects(scope: Scope, value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return wrap(scope, nodes_of(scope, value))
    if type(value) in (list, tuple):
        return type(value)(_from_objects(scope, member) for member in value)
    return value
