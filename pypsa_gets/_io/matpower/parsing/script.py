"""Collect the fields that a `.m` file assigns, without running it.

Whatever cannot be worked out by reading becomes `Unreadable`, and is refused later if the grid
depends on it. So code that only makes labels or prints does no harm.
"""

import re
from dataclasses import dataclass, replace

from pypsa_gets._errors import InputError, UnsupportedError, listing
from pypsa_gets._io.matpower.parsing import literals, units
from pypsa_gets._io.matpower.parsing.fields import Field, Fields, Matrix, Unreadable
from pypsa_gets._io.matpower.parsing.statements import STRING, Statement, count_lines, statements

_MAX_STATEMENTS = 200_000
_MAX_VARIABLES = 1_000
_NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
_ASSIGNMENT = re.compile(rf"({_NAME})(\s*+[({{.][^\n]*?|\s*+[-+*/^]?)(?<![=~<>])\s*=(?!=)\s*")
_MULTIPLE_ASSIGNMENT = re.compile(r"\[([^\[\]]*)\]\s*=(?!=)\s*(.*)", re.DOTALL)
_EQUALS = re.compile(r"(?<![=~<>!])=(?!=)")
_FUNCTION = re.compile(r"function\s*(?:(\w+)\s*=)?")
_BLOCK_END = re.compile(r"end(?:if|for|while|switch|function|_try_catch)?")
_HARMLESS_CALL = re.compile(r"(?:clc|disp|fprintf|warning|format|close|tic|toc)\b")
_HIDDEN_ASSIGNMENT = re.compile(r"\b(?:eval|evalc|evalin|assignin)\s*\(")
_SWITCH_ON = re.compile(r"toggle_(?:dcline|iflims)\s*\(\s*(\w+)\s*,\s*['\"]on['\"]\s*\)")
# What MATPOWER's index functions return, as far as unit conversions use it.
_INDICES = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4}
    | {"BUS_I": 1, "BUS_TYPE": 2, "PD": 3, "QD": 4, "GS": 5, "BS": 6, "BUS_AREA": 7}
    | {"VM": 8, "VA": 9, "BASE_KV": 10},
    "idx_brch": {"F_BUS": 1, "T_BUS": 2, "BR_R": 3, "BR_X": 4, "BR_B": 5},
}


def fields_of_script(source: str) -> Fields:
    """The fields of the case that a `.m` file defines."""
    queue = []
    for statement in statements(source):
        queue.append(statement)
        if len(queue) > _MAX_STATEMENTS:
            raise InputError(f"it has more than the limit of {_MAX_STATEMENTS:,} statements.")
    if not any(re.match(r"[\w.]*\bbus\s*=|function\b", statement.text) for statement in queue):
        raise InputError("this is no MATPOWER case: nothing in it defines `mpc.bus`.")
    return _Script(queue[::-1]).fields()


@dataclass
class _Block:
    """An open `if`, loop or the like. `runs` is None where only running the file would tell."""

    runs: bool | None
    has_run: bool | None


class _Script:
    def __init__(self, pending: list[Statement]) -> None:
        self.pending = pending
        self.output = ""
        self.blocks: list[_Block] = []
        self.variables: Fields = {
            name: _number(value) for names in _INDICES.values() for name, value in names.items()
        }
        self.predefined = dict(self.variables)

    def fields(self) -> Fields:
        if header := _FUNCTION.match(self.pending[-1].text):
            self.output = header[1] or ""
            self.pending.pop()
        while self.pending:
            self._read(self.pending.pop())
            if len(self.variables) > _MAX_VARIABLES:
                raise InputError(f"it sets more than the limit of {_MAX_VARIABLES:,} variables.")
        structs = [name.removesuffix(".bus") for name in self.variables if name.endswith(".bus")]
        struct = next((name for name in (self.output, "mpc") if name in structs), "")
        returned = self._value(self.output or "mpc")
        if isinstance(returned, Unreadable) and isinstance(returned.error, UnsupportedError):
            raise returned.error
        if not struct and len(structs) > 1:
            raise InputError(f"it holds several cases, {listing(structs)}, and returns none.")
        if not structs:
            loose = ("baseMVA", "bus", "gen", "branch", "gencost")
            return {name: self.variables[name] for name in loose if name in self.variables}
        struct = struct or structs[0]
        if isinstance(whole := self._value(struct), Unreadable):
            raise whole.error
        return {name[1:]: field for name, field in self._members(struct).items() if name}

    def _value(self, name: str) -> object:
        return self.variables[name].value if name in self.variables else None

    def _members(self, struct: str) -> Fields:
        """The variable and its fields, by what follows its name."""
        return {
            name.removeprefix(struct): field
            for name, field in self.variables.items()
            if name == struct or name.startswith(f"{struct}.")
        }

    @property
    def _runs(self) -> bool | None:
        return self.blocks[-1].runs if self.blocks else True

    def _read(self, statement: Statement) -> None:
        text = statement.text
        if self._follow_block(statement) or self._runs is False:
            return
        if text == "return" and self._runs:
            self.pending.clear()
        elif "(" in text and _HIDDEN_ASSIGNMENT.search(text):
            raise _refusal(statement)
        elif found := _ASSIGNMENT.match(text):
            self._assign(statement, found)
        elif found := _MULTIPLE_ASSIGNMENT.fullmatch(text):
            known = list(_INDICES.get(found[2].removesuffix("()"), {}).values())
            for position, name in enumerate(re.findall(rf"{_NAME}|~", found[1])):
                if position < len(known) and self._runs:
                    self.variables[name] = _number(known[position])
                else:
                    self._mark_unreadable(name, statement)
        elif text.split()[0] == "clear" and self.variables == self.predefined:
            pass
        elif not (text == "define_constants" or _HARMLESS_CALL.match(text)):
            raise _refusal(statement)

    def _follow_block(self, statement: Statement) -> bool:
        """Track which statements would run. False if this one is no keyword."""
        word, rest = re.split(r"(?!\w)", statement.text, maxsplit=1)
        if word == "function":
            self.pending.clear()
        elif word in ("if", "for", "while", "switch", "try"):
            if word != "try" and len(_EQUALS.findall(rest)) > (word == "for"):
                raise _refusal(statement)  # its body follows without a separator
            if word == "for":
                self._mark_unreadable(rest.partition("=")[0].strip("( "), statement)
            self.blocks.append(_Block(runs=False, has_run=False))
            self._enter_branch(literals.scalar(rest, self.variables) if word == "if" else None)
        elif word in ("elseif", "else", "case", "otherwise", "catch") and self.blocks:
            condition = {"else": "1", "elseif": rest}.get(word, "")
            self._enter_branch(literals.scalar(condition, self.variables))
        elif _BLOCK_END.fullmatch(statement.text):
            del self.blocks[-1:]
        else:
            return False
        if word in ("else", "otherwise", "try") and rest:
            self.pending.append(replace(statement, text=rest.strip()))
        return True

    def _enter_branch(self, condition: float | None) -> None:
        block = self.blocks[-1]
        outer = self.blocks[-2].runs if len(self.blocks) > 1 else True
        if outer is False or block.has_run or condition == 0:
            block.runs = False
        elif outer is None or block.has_run is None or condition is None:
            block.runs = block.has_run = None
        else:
            block.runs = block.has_run = True

    def _assign(self, statement: Statement, found: re.Match[str]) -> None:
        name, right = found[1], statement.text[found.end() :]
        if not self._runs:
            self._mark_unreadable(name, statement)
        elif found[2].strip():
            if not self._convert_units(statement):
                self._mark_unreadable(name, statement)
        elif (switch := _SWITCH_ON.fullmatch(right)) and switch[1] == name:
            pass
        elif re.fullmatch(r"struct(\(\s*\))?", right):
            self._replace(name, {})
        elif re.fullmatch(_NAME, right) and (members := self._members(right)):
            self._replace(name, members)
        else:
            value = self._literal(right, statement.line + count_lines(found[0]))
            if value is None:
                self._mark_unreadable(name, statement)
            else:
                self._replace(name, {"": Field(value, statement.line, statement.header)})

    def _literal(self, text: str, line: int) -> Matrix | str | list[str] | Unreadable | None:
        is_cell = text.startswith("{") and text.endswith("}")
        if is_cell and (labels := literals.strings(text)):
            return labels
        if is_cell or (text.startswith("[") and text.find("]") == len(text) - 1):
            try:
                return literals.matrix(text[1:-1], line, self.variables)
            except InputError as error:
                return Unreadable(error)
        if re.fullmatch(STRING, text):
            return literals.strings(text)[0]
        number = literals.scalar(text, self.variables)
        return None if number is None else _number(number).value

    def _convert_units(self, statement: Statement) -> bool:
        first = units.scaling(statement.text, self.variables)
        if first is None:
            return False
        steps = [first]
        if not units.changes_units(first, self.variables):
            second = units.scaling(self.pending[-1].text, self.variables) if self.pending else None
            if second is None or not units.splits_apparent_power(first, second):
                return False
            self.pending.pop()
            steps.append(second)
        for step in steps:
            self.variables[step.table] = step.applied_to(self.variables[step.table])
        return True

    def _replace(self, name: str, members: Fields) -> None:
        for suffix in self._members(name):
            del self.variables[name + suffix]
        self.variables |= {name + suffix: field for suffix, field in members.items()}

    def _mark_unreadable(self, name: str, statement: Statement) -> None:
        if not isinstance(self._value(name), Unreadable):
            self.variables[name] = Field(Unreadable(_refusal(statement)), statement.line)


def _number(value: float) -> Field:
    return Field(Matrix.of_rows([value], [1]))


def _refusal(statement: Statement) -> UnsupportedError:
    return UnsupportedError(
        f"line {statement.line}: {statement.excerpt} is code that may change the case, and "
        "nothing in a file is executed. Load the case in MATPOWER and write it out with "
        "`savecase`, or put the values into its tables."
    )
