"""No public function takes text for a switch, or a switch for a number."""

import inspect

import pytest

import pypsa_gets as gets

FUNCTIONS = {
    prefix + name: item
    for prefix, module in (("", gets), ("ac.", gets.ac))
    for name in module.__all__
    if inspect.isfunction(item := getattr(module, name))
}
SWITCHES = [
    (name, parameter.name)
    for name, function in FUNCTIONS.items()
    for parameter in inspect.signature(function).parameters.values()
    if parameter.annotation in (bool, "bool", bool | None, "bool | None")
]


@pytest.mark.parametrize(("name", "argument"), SWITCHES)
def test_false_in_quotes_is_refused(name, argument):
    with pytest.raises(gets.InputError, match=f"`{argument}` must be true or false, not 'false'"):
        FUNCTIONS[name](**{argument: "false"})


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("add_load_shedding", {"voll": True}, "`voll` must be a number"),
        ("add_sssc", {"max_voltage": True}, "`max_voltage` must be a number"),
        ("add_vid", {"susceptance_range": [0.5, True]}, "`susceptance_range` must be a number"),
        ("add_dlr", {"max_factor": {"7": True}}, "`max_factor` must be a number"),
        ("congest", {"share": "0.8"}, "`share` must be a number"),
        ("optimize", {"workers": True}, "`workers` must be a whole number"),
        ("optimize", {"vid_method": ["exact"]}, "`vid_method` must be text"),
        ("allow_curative", {"devices": 2}, "`devices` must be true or false"),
    ],
)
def test_other_wrong_kinds(name, arguments, message):
    with pytest.raises(gets.InputError, match=message):
        FUNCTIONS[name](None, **arguments)


def test_an_argument_is_checked_by_position_too():
    with pytest.raises(gets.InputError, match="`keep_dispatch` must be true or false"):
        gets.read_matpower("case.m", "no")
