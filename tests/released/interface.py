"""The public interface as plain values. Run it on a release to write that release's file."""

import argparse
import dataclasses
import inspect
import json

import pypsa_gets as gets
from pypsa_gets._show import cli as _cli


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """By public name: a function's parameters, a class's attributes, or a command's flag."""
    found = {}
    for prefix, module in (("", gets), ("ac.", gets.ac), ("plot.", gets.plot)):
        for name in module.__all__:
            item = getattr(module, name)
            found[prefix + name] = parameters(item) if inspect.isfunction(item) else []
            fields = (
                [f.name for f in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            )
            for member in [*fields, *vars(item)] if inspect.isclass(item) else ():
                if not member.startswith("_"):
                    method = getattr(item, member, None)
                    found[f"{prefix}{name}.{member}"] = (
                        parameters(method) if inspect.isfunction(method) else []
                    )
    for name, command in _cli._COMMANDS.items():
        command.configure(parser := argparse.ArgumentParser())
        for action in parser._actions:
            for flag in action.option_strings:
                found[f"{name} {flag}"] = [[action.dest, str(action.nargs), repr(action.default)]]
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in interface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
