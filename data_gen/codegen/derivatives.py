"""Forward-mode automatic differentiation of an expression graph, whose results are further nodes of that graph."""

import math
from collections.abc import Callable, Sequence

from data_gen.codegen.graph import Graph, Operand, Value, choice, exp, if_less, log
from data_gen.codegen.operations import CHOICES, STAIRS

Gradient = dict[int, Value]  # The nonzero partial derivatives, keyed by the variable's position.


def gradients(graph: Graph, outputs: Sequence[Value], variables: Sequence[Value]) -> list[Gradient]:
    """Return each output's sparse gradient. A variable may be any node, and counts as independent of the others."""
    found = {variable.number: {position: graph.value(1)} for position, variable in enumerate(variables)}
    for number in graph.needed(outputs, found):
        if number not in found:
            of_arguments = [found[argument] for argument in graph.nodes[number].arguments]
            found[number] = _chain_rule(graph.at(number), of_arguments) if any(of_arguments) else {}
    return [{key: value for key, value in found[output.number].items() if value.constant != 0} for output in outputs]


def _chain_rule(result: Value, of_arguments: list[Gradient]) -> Gradient:
    operation, arguments = result.node.operation, result.arguments
    if operation == "min":
        return _choice("if_less", arguments[0], arguments[1], of_arguments[0], of_arguments[1])
    if operation == "max":
        return _choice("if_less", arguments[0], arguments[1], of_arguments[1], of_arguments[0])
    if operation in CHOICES:
        return _choice(operation, arguments[0], arguments[1], of_arguments[2], of_arguments[3])
    gradient: Gradient = {}
    for slope, of_argument in zip(_PARTIALS[operation](result, *arguments), of_arguments, strict=True):
        if slope == 1 and not gradient:  # Copying avoids revisiting every term at each addition of a long sum.
            gradient = dict(of_argument)
        elif slope != 0:
            for key, inner in of_argument.items():
                term = _times(slope, inner)
                gradient[key] = gradient[key] + term if key in gradient else term
    return gradient


def _times(slope: Operand, inner: Value) -> Value:
    """Multiply by the chain rule, giving zero where a branch zeroes the inner derivative, even against an infinity."""
    if inner.node.operation in CHOICES:
        a, b, then, otherwise = inner.arguments
        if then.constant == 0 or otherwise.constant == 0:
            return choice(inner.node.operation, a, b, then * slope, otherwise * slope)
    return inner * slope


def _choice(operation: str, a: Value, b: Value, then: Gradient, otherwise: Gradient) -> Gradient:
    return {key: choice(operation, a, b, then.get(key, 0), otherwise.get(key, 0)) for key in then | otherwise}


def _at_positive(x: Value, slope: Value) -> Value:
    """Replace a root's infinite slope at zero by 0. Many states start there, and the solver needs a finite Jacobian."""
    return if_less(0, abs(x), slope, 0)


# Each rule maps an operation's result and arguments to its partial derivative with respect to each argument.
_PARTIALS: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda result, a, b: (1, 1),
    "subtract": lambda result, a, b: (1, -1),
    "multiply": lambda result, a, b: (b, a),
    "divide": lambda result, a, b: (1 / b, -result * (1 / b)),
    "negate": lambda result, x: (-1,),
    "abs": lambda result, x: (if_less(x, 0, -1, 1),),
    "sqrt": lambda result, x: (_at_positive(x, 0.5 / result),),
    "cbrt": lambda result, x: (_at_positive(x, result / (3 * x)),),
    "pow": lambda result, x, power: (_at_positive(x, power * result / x), _at_positive(x, result * log(x))),
    "exp": lambda result, x: (result,),
    "expm1": lambda result, x: (result + 1,),
    "exp1": lambda result, x: (-exp(-x) / x,),
    "log": lambda result, x: (1 / x,),
    "log1p": lambda result, x: (1 / (1 + x),),
    "sin": lambda result, x: (x.apply("cos"),),
    "cos": lambda result, x: (-x.apply("sin"),),
    "tan": lambda result, x: (1 + result**2,),
    "asin": lambda result, x: ((1 - x**2) ** -0.5,),
    "acos": lambda result, x: (-((1 - x**2) ** -0.5),),
    "atan": lambda result, x: (1 / (1 + x**2),),
    "atan2": lambda result, y, x: (x / (x**2 + y**2), -y / (x**2 + y**2)),
    "sinh": lambda result, x: (x.apply("cosh"),),
    "cosh": lambda result, x: (x.apply("sinh"),),
    "tanh": lambda result, x: (1 - result**2,),
    "asinh": lambda result, x: ((x**2 + 1) ** -0.5,),
    "acosh": lambda result, x: ((x**2 - 1) ** -0.5,),
    "atanh": lambda result, x: (1 / (1 - x**2),),
    "erf": lambda result, x: (2 / math.sqrt(math.pi) * exp(-(x**2)),),
    "erfc": lambda result, x: (-2 / math.sqrt(math.pi) * exp(-(x**2)),),
    **dict.fromkeys((*STAIRS, "entry"), lambda result, x: (0,)),
}
