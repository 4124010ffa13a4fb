"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest
from released.interface import interface


@pytest.mark.parametrize(
    "release", sorted(Path(__file__).parent.glob("*.json")), ids=lambda p: p.stem
)
def test_every_released_call_still_binds(release):
    now = interface()
    for name, released in json.loads(release.read_text()).items():
        if name in ("optimize", "optimize_with_rolling_horizon"):
            # None stands for the solver of `pypsa.options`, which is HiGHS unless chosen otherwise.
            released = [[*p[:2], "None"] if p[0] == "solver_name" else p for p in released]
        assert name in now
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in released), name
        added = [p for p in now[name] if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name
