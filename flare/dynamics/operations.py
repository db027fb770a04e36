"""The operations of the term language: the one table that the parser, the kernel and every translator read.

A new function of one variable is one more row of `FUNCTIONS`.
"""

from typing import Any, NamedTuple

import numpy as np

MULTIPLY, ADD, CONSTANT, POWER, SIN, COS, TANH, ABS, SIGN, EXP, LOG, PARAMETER, SPLINE, AFFINE = range(14)


class Function(NamedTuple):
    """A function that a term may call.

    Attributes:
        numpy: Its name in NumPy, and so in torch.
        sympy: Its name in SymPy.
        c: Its name in C. `sign`, `minimum` and `maximum` are not in math.h, so generated code defines them.
        casadi: Its name in CasADi.
        onnx: Its operator in ONNX.
        code: Its operation in a `Program`. A function of two variables has none, as a program spells it out.
        slope: Its derivative from its argument and its value, in a form that both NumPy and Numba run.
    """

    numpy: str
    sympy: str
    c: str
    casadi: str
    onnx: str
    code: int = -1
    slope: Any = None

    @property
    def value(self) -> np.ufunc:
        return getattr(np, self.numpy)


FUNCTIONS = {
    "sin": Function("sin", "sin", "sin", "sin", "Sin", SIN, lambda x, _: np.cos(x)),
    "cos": Function("cos", "cos", "cos", "cos", "Cos", COS, lambda x, _: -np.sin(x)),
    "tanh": Function("tanh", "tanh", "tanh", "tanh", "Tanh", TANH, lambda _, y: 1 - y * y),
    "abs": Function("abs", "Abs", "fabs", "fabs", "Abs", ABS, lambda x, _: np.sign(x)),
    "sign": Function("sign", "sign", "sign", "sign", "Sign", SIGN, lambda _x, _y: 0.0),
    "exp": Function("exp", "exp", "exp", "exp", "Exp", EXP, lambda _, y: y),
    "log": Function("log", "log", "log", "log", "Log", LOG, lambda x, _: 1 / x),
}
# All that `translate` can ask a translator for.
CALLS = FUNCTIONS | {
    "min": Function("minimum", "Min", "minimum", "fmin", "Min"),
    "max": Function("maximum", "Max", "maximum", "fmax", "Max"),
}


def function_of(code: int) -> Function:
    """The function of one variable that an operation computes."""
    for function in FUNCTIONS.values():
        if function.code == code:
            return function
    raise ValueError(f"The operation {code} is not in the table of operations.")
