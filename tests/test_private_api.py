"""One module holds every private name of PyPSA and linopy, and says so if a version lacks one."""

import ast
import re
from pathlib import Path

import linopy
import pypsa
import pytest
from pypsa.clustering import spatial

import pypsa_gets as gets
from pypsa_gets import _private_api

PACKAGE = Path(gets.__file__).parent
# The headings of PyPSA's network.csv are part of a file format.
FILE_HEADINGS = {("folder.py", "_objective"), ("folder.py", "_objective_constant")}


def is_private(name):
    return bool(re.fullmatch(r"_[a-zA-Z]\w*", name))


def private_names_of_the_libraries():
    n, model = pypsa.Network(), linopy.Model()
    variable = model.add_variables(name="x")
    objects = (
        *(n, n.optimize, n.statistics, n.components, *n.components.values(), spatial),
        *(model, variable, 2 * variable, model.add_constraints(variable >= 0), model.objective),
        *(model.variables, model.constraints),
    )
    return {name for each in objects for name in dir(each) if is_private(name)} | {"_term"}


def foreign_uses(source, foreign, defined_here=()):
    """Private attributes that the package does not define, and strings and imports like theirs."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(value=ast.Name(id="self" | "cls")):
                pass
            case ast.Attribute(attr=name) if is_private(name):
                if name in foreign or name not in defined_here:
                    yield name
            case ast.Constant(value=str() as name) if name in foreign - {"_name"}:  # a suffix
                yield name
            case ast.Call(func=ast.Name(id="vars"), args=[ast.Name(id="n")]):
                yield "vars(n)"
            case ast.ImportFrom(module=module) if re.match(r"(pypsa|linopy)\b", module or ""):
                parts = [*module.split("."), *(alias.name for alias in node.names)]
                yield from filter(is_private, parts)


def test_no_other_module_uses_a_private_name():
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    definition = re.compile(r"(?:def |self\.|^ +)(_\w+)", re.MULTILINE)
    ours = {name for source in sources.values() for name in definition.findall(source)}
    ours |= {"_replace", "_make", "_fields", "_asdict"}  # of named tuples
    ours |= {"_getvalue"}  # of numba's structures
    foreign = private_names_of_the_libraries()
    found = {
        (path.name, name)
        for path, source in sources.items()
        for name in foreign_uses(source, foreign, ours)
    }
    assert ("_private_api.py", "_xCounter") in found
    assert {use for use in found if use[0] != "_private_api.py"} <= FILE_HEADINGS


@pytest.mark.parametrize(
    "line",
    ["n._model = None", "getattr(m, '_xCounter')", "n._new_in_2030", "from pypsa.io import _X"],
)
def test_each_way_to_use_one_is_noticed(line):
    assert list(foreign_uses(line, {"_model", "_xCounter"}))


@pytest.fixture
def built():
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.add("Bus", ["a", "b"])
    n.add("Line", ["one", "two"], bus0="a", bus1="b", x=0.1, s_nom=9)
    n.add("Generator", "g", bus="a", p_nom=9, marginal_cost=1)
    n.optimize.create_model(n.snapshots[:2], include_objective_constant=False)
    return n


def test_the_names_mean_what_the_package_takes_them_to(built):
    n, first = built, built.model
    state = _private_api.model_state(n)
    assert _private_api.variable_label_count(first) == first.matrices.vlabels.max() + 1
    assert _private_api.constraint_label_count(first) > first.matrices.clabels.max()
    with _private_api.without_cycles(n):
        n.optimize.create_model(n.snapshots[2:], include_objective_constant=False)
    assert "Kirchhoff-Voltage-Law" in first.constraints
    assert "Kirchhoff-Voltage-Law" not in n.model.constraints
    assert list(_private_api.model_snapshots(n)) == [2]
    _private_api.restore_model_state(n, state)
    assert n.model is first
    assert list(_private_api.model_snapshots(n)) == [0, 1]
    assert not _private_api.by_period(n)

    restore = _private_api.attribute_restorer(n)
    _private_api.set_objective(n, 7.0)
    _private_api.set_crs(n, "elsewhere")
    n.meta["added"] = 1
    assert (n.objective, n.crs) == (7.0, "elsewhere")
    restore()
    assert (_private_api.objective(n), n.crs.to_epsg(), n.meta) == (None, 4326, {})


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("_objective", lambda n: _private_api.set_objective(n, 1.0)),
        ("_multi_invest", _private_api.by_period),
        ("_meta", _private_api.attribute_restorer),
    ],
)
def test_a_pypsa_that_lacks_a_name_is_refused_with_the_versions_to_take(name, call):
    n = pypsa.Network()
    del vars(n)[name]
    with pytest.raises(gets.GetsError, match=rf"pypsa \S+ lacks .*`{name}`.*pip install 'pypsa>="):
        call(n)
    assert name not in vars(n)


def test_a_linopy_that_lacks_a_name_is_refused_too():
    model = linopy.Model()
    del model._xCounter
    with pytest.raises(gets.GetsError, match=r"linopy \S+ lacks .*`_xCounter`"):
        _private_api.variable_label_count(model)


def test_a_public_call_passes_the_message_on(monkeypatch, tmp_path):
    (tmp_path / "buses.csv").write_text("name\na\n")
    owner = next(c for c in pypsa.Network.__mro__ if "_import_from_importer" in vars(c))
    monkeypatch.delattr(owner, "_import_from_importer")
    with pytest.raises(gets.GetsError, match=r"^pypsa \S+ lacks .*_import_from_importer"):
        gets.read_pypsa(tmp_path)
