"""Work out the numbers and matrices that a file spells out. Nothing is executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pypsa_gets._errors import InputError
from pypsa_gets._io.matpower.parsing.fields import Field, Matrix
from pypsa_gets._io.matpower.parsing.statements import CONTINUED, STRING

_LONGEST_EXPRESSION = 200
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {name: float(name) for name in ("Inf", "inf", "NaN", "nan")}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
}
# In a matrix, "1 - 2" is one entry and "1 -2" is two.
_SPACED_OPERATOR = re.compile(r"(?<=[\w.)])\s*+(\.?[*/^])\s*|(?<=[\w.)])\s*+([-+])\s+")
_COMMA_BETWEEN_DIGITS = re.compile(r"\d,\d")
_SPACE_BETWEEN_NUMBERS = re.compile(r"\d\s+[-\d]")
_EMPTY_ENTRY = re.compile(r",\s*,")


def scalar(expression: str, variables: Mapping[str, Field]) -> float | None:
    """The value of plain arithmetic on numbers and known variables; None for anything else."""
    expression = " ".join(expression.split())
    # MATLAB and Python group a chain of powers differently.
    if len(expression) > _LONGEST_EXPRESSION or re.search(r"\^[^*/]*\^|\*\*|[#'\"\\]", expression):
        return None
    expression = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", expression)
    expression = re.sub(r"\.(?=[*/^])", "", expression).replace("^", "**").replace("~=", "!=")
    if re.search(r"\b\d+\.?\d*+(?![eE])[^\W\d]", expression):
        return None
    try:
        return _value(ast.parse(expression, mode="eval").body, variables)
    except (SyntaxError, ArithmeticError, LookupError, ValueError):
        return None


def _value(node: ast.expr, variables: Mapping[str, Field]) -> float:
    def of(*children: ast.expr) -> list[float]:
        return [_value(child, variables) for child in children]

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=op, operand=operand):
            return float(_OPERATORS[type(op)](*of(operand)))
        case (
            ast.BinOp(left=left, op=op, right=right)
            | ast.Compare(left=left, ops=[op], comparators=[right])
        ):
            return float(_OPERATORS[type(op)](*of(left, right)))
        case ast.Name(id=name) if name not in variables:
            return _CONSTANTS[name]
        case ast.Name() | ast.Attribute():
            return _numbers(node, variables).item()
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name not in variables:
            return _FUNCTIONS[name](*of(argument))
        case ast.Call(func=table, args=[_, _] as position):
            row, column = of(*position)
            if min(row, column) >= 1 and row.is_integer() and column.is_integer():
                return float(_numbers(table, variables)[int(row) - 1, int(column) - 1])
    raise ValueError


def _numbers(node: ast.expr, variables: Mapping[str, Field]) -> Any:
    value = variables[ast.unparse(node)].value
    if not isinstance(value, Matrix):
        raise ValueError
    return value.values


def matrix(body: str, line: int, variables: Mapping[str, Field]) -> Matrix:
    """The matrix written between square brackets, whose body starts on the given line."""
    numbers: list[float] = []
    widths, lines, with_doubtful_comma = [], [], []
    for text in body.split("\n"):
        for row in text.split(";"):
            try:
                entries = list(map(_float if "_" in row else float, row.replace(",", " ").split()))
            except ValueError:
                entries = _computed_entries(row, line, variables)
            if "," in row:
                if _EMPTY_ENTRY.search(row):
                    raise InputError(f"line {line}: a value is missing between two commas.")
                if _COMMA_BETWEEN_DIGITS.search(row) and _SPACE_BETWEEN_NUMBERS.search(
                    row.replace(CONTINUED, ",")
                ):
                    with_doubtful_comma.append(line)
            if entries:
                numbers += entries
                widths.append(len(entries))
                lines.append(line)
            line += row.count(CONTINUED)
        line += 1
    if with_doubtful_comma and not _is_usual_shape(widths):
        raise InputError(
            f"line {with_doubtful_comma[0]}: this row seems to have decimal or thousands commas. "
            "In a MATPOWER file a comma separates values: write 1234.5."
        )
    try:
        return Matrix.of_rows(np.array(numbers), widths, lines)
    except InputError as error:
        raise InputError(f"line {lines[0]}: in the matrix that starts here, {error}.") from None


def _float(word: str) -> float:
    return float(word.replace("_", "?"))  # Python would take "1_0" for ten


def _is_usual_shape(widths: list[int]) -> bool:
    return len(set(widths)) == 1 and len(widths) > 1 and widths[0] in (10, 11, 13, 21)


def _computed_entries(row: str, line: int, variables: Mapping[str, Field]) -> list[float]:
    entries = []
    joined = _SPACED_OPERATOR.sub(lambda found: found.group(1) or found.group(2), row)
    for word in re.split(r"[\s,]++(?![^()]{0,200}\))", joined):
        try:
            value = _float(word)
        except ValueError:
            if not word:
                continue
            if (computed := scalar(word, variables)) is None:
                raise InputError(f"line {line}: '{word[:40]}' is not a number.") from None
            value = computed
        entries.append(value)
    return entries


def strings(text: str) -> list[str]:
    """The quoted strings in a piece of source."""
    return [s[1:-1].replace(s[0] * 2, s[0]).strip() for s in re.findall(STRING, text)]
