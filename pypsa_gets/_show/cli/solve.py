"""Optimise a grid, and say what the technologies save."""

import argparse
from inspect import signature
from pathlib import Path
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import GetsError, InfeasibleError, InputError, import_extra, listing
from pypsa_gets._show.cli import flags, output, study
from pypsa_gets._show.cli.flags import Flag

# fmt: off
_LONG_RUNS = (
    Flag("--horizon N", "", "roll through windows of N snapshots", int),
    Flag("--overlap N", "", "snapshots that windows share", int, 0),
    Flag("--checkpoint FOLDER", "optimize.checkpoint",
         "keep finished windows here, and resume from them", Path),
    Flag("--from-solution", "optimize.from_solution",
         "hold capacities, commitment and storage as the grid's file has them"),
)
# fmt: on


def configure(parser: argparse.ArgumentParser) -> None:
    study.configure(parser)
    flags.add_groups(parser, {"long runs": _LONG_RUNS})
    more = output.configure(parser, "actions, or without switching of what binds")
    more.add_argument("--explain", action="store_true", help="say what each action saves")
    more.add_argument("--n-1", action="store_true", help="check every single branch outage")
    more.add_argument("--ac-check", action="store_true", help="check the answer under AC physics")
    more.add_argument(
        "--ac-repair", action="store_true", help="turn the answer into one that holds in AC"
    )


def run(arguments: argparse.Namespace) -> None:
    from pypsa_gets._network.results.stored import store_result
    from pypsa_gets._studies.review.checks import with_checks

    given = arguments.file.arguments(None, "optimize")
    output.check(arguments)
    if arguments.overlap and arguments.horizon is None:
        raise InputError("--overlap needs --horizon.")
    if arguments.horizon is not None and not 0 <= arguments.overlap < arguments.horizon:
        raise InputError("--horizon must be above --overlap, which is 0 or more.")
    for key in ("from_solution", "skip_infeasible"):
        if given.get(key) and arguments.horizon is not None:
            raise InputError(f"`{key}` and --horizon exclude each other.")
    if arguments.ac_check or arguments.ac_repair:
        import_extra("casadi", "ac")
    repair = _repair_arguments(arguments) if arguments.ac_repair else {}
    n = study.network(arguments)
    with study.solve_options(arguments, n) as options:
        result = _solved(arguments, n, options)
        infeasible, extras, verdicts = result.infeasible, dict[str, Any](), list[Any]()
        checks = {
            "explain": lambda: gets.explain(n, **options),
            "n_1": lambda: gets.n_minus_1(n, **options),
            "ac_check": lambda: gets.ac.check(n, n.snapshots.drop(infeasible)),
        }
        try:
            for key, check in checks.items():
                if getattr(arguments, key):
                    extras[key] = check()
                    verdicts += [extras[key]] * (key != "explain")
            if arguments.ac_repair:
                repaired = gets.ac.repair(n, client=options.get("client"), **repair)
                extras["dc"] = _Earlier(with_checks(result, verdicts))
                result, verdicts = repaired, [_verdict(repaired)]
        except GetsError as error:
            verdicts.append(("A check or the repair", False, f"It could not be completed: {error}"))
            raise
        finally:  # a check that fails must not cost the answer
            store_result(n, result := with_checks(result, verdicts))
            output.deliver(arguments, result, n, options, extras, verdicts)
    if len(infeasible):
        raise InfeasibleError(f"Snapshot {listing(infeasible)} cannot be operated.")


def _solved(arguments: argparse.Namespace, n: Any, options: dict[str, Any]) -> Any:
    """Takes from `options` what is for this solve alone."""
    keys = ("checkpoint", "from_solution", "skip_infeasible")
    own = {key: options.pop(key) for key in keys if key in options}
    if arguments.horizon is None:
        return gets.optimize(n, **{"skip_infeasible": True, **options, **own})
    return gets.optimize_with_rolling_horizon(
        n, None, arguments.horizon, arguments.overlap, checkpoint=own.get("checkpoint"), **options
    )


def _repair_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Checked now, since the repair comes after the solve."""
    from pypsa_gets.ac._options import AcOptions

    merged = arguments.file.arguments(None, "optimize", "repair")
    own = {key: merged[key] for key in signature(gets.ac.repair).parameters if key in merged}
    with arguments.file.naming("repair"):
        AcOptions(**own)
    return own


def _verdict(repaired: Any) -> tuple[str, bool, str]:
    from pypsa_gets._studies.review.checks import AC

    table = repaired.details.get("after_outages")
    broken = 0 if table is None else int((~table.holds.astype(bool)).sum())
    text = "The answer is an AC operating point within the limits of the intact grid."
    return AC, not broken, text + f" After outages, {broken:,} of its limits break." * bool(broken)


class _Earlier:
    """The DC answer, beside the one that took its place."""

    def __init__(self, result: Any) -> None:
        self._result, self.to_dict = result, result.to_dict

    def __str__(self) -> str:
        lines = [f"{label:<16}{text}" for label, text in self._result._figures()]
        return "\n".join(["Before the repair, under DC flow:", *lines])
