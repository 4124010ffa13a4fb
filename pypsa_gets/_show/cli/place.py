"""The flags of `place`, and the costs and sizes in its table."""

import argparse
from typing import Any

import pypsa_gets as gets
from pypsa_gets._errors import InputError, listing
from pypsa_gets._show.cli.flags import Flag

_COST_KEYS = ("capital", "lifetime", "rate", "yearly", "per")


def _names(text: str) -> list[Any]:
    """Each may follow its technology, as in dlr:12."""
    parts = [name.strip() for name in text.split(",")]
    kinds = tuple(f"{kind}:" for kind in ("dlr", "reconductoring", "vid", "sssc"))
    return [part.split(":", 1) if part.startswith(kinds) else part for part in parts]


# fmt: off
_CAPITAL = Flag("--capital TECHNOLOGY=AMOUNT", "",
                "what it costs to build a device; --cost is then its upkeep", float, repeats=True)
_PER = Flag("--per TECHNOLOGY=UNIT", "", "what its cost is for: device, km or MVAr", repeats=True)
FLAGS = (
    Flag("-k --count K", "place.count", "the most devices to install", int),
    Flag("--budget AMOUNT", "place.budget", "the most to spend a year", float),
    Flag("--cost TECHNOLOGY=AMOUNT", "place.costs",
         "a device's cost a year, such as dlr=20000", float, repeats=True),
    _CAPITAL,
    _PER,
    Flag("--lifetime YEARS", "", "over which capital is written off; by default 20", float),
    Flag("--discount-rate RATE", "", "by default 0.07", float),
    Flag("--size TECHNOLOGY:SIZE=AMOUNT", "place.sizes",
         "a size and its cost a year, such as reconductoring:1.5=4e6", float, repeats=True),
    Flag("--project NAME=BRANCHES", "place.projects",
         "build these together, such as north=12,13 or north=dlr:12,sssc:13", _names, repeats=True),
    Flag("--only TECHNOLOGY", "place.technologies",
         "place this technology, such as vid, and count the others as installed", repeats=True),
)
# fmt: on


def settle(own: dict[str, Any], n: Any, arguments: argparse.Namespace) -> None:
    """Turn tables into `Cost`s and keys into sizes, with the flags on top."""
    from pypsa_gets._network.bridge.building import capital_costs

    terms = {"lifetime": arguments.lifetime, "rate": arguments.discount_rate}
    terms = {key: value for key, value in terms.items() if value is not None}
    if "sizes" in own:
        own["sizes"] = _sizes(own["sizes"])
    for key, flag, typed in (
        ("capital", _CAPITAL, arguments.capital),
        ("per", _PER, arguments.per),
    ):
        for kind, value in flag.value(typed or ()).items():
            _set_term(own, kind, key, value)
    made: list[gets.Cost] = []
    for key in own.keys() & {"costs", "sizes"}:
        own[key] = _with_costs(own[key], terms, made)
    if terms and not made:
        raise InputError("--lifetime and --discount-rate need a --capital, as in dlr=250000.")
    has_costs = bool({"costs", "sizes"} & own.keys() or capital_costs(n))
    if "budget" in own and not has_costs:
        raise InputError("--budget needs each technology's annual --cost, as in --cost dlr=20000.")
    if "count" not in own and not has_costs:
        raise InputError("Say how many devices to place (--count), or what they cost (--cost).")


def _set_term(own: dict[str, Any], kind: str, key: str, value: Any) -> None:
    def with_term(price: Any) -> dict[str, Any]:
        if isinstance(price, dict) and not _is_cost(price):
            return {name: with_term(each) for name, each in price.items()}
        return (price if isinstance(price, dict) else {"yearly": price}) | {key: value}

    costs = own.get("costs", {})
    if key == "per" and kind in own.get("sizes", {}):
        own["sizes"][kind] = with_term(own["sizes"][kind])
    elif not isinstance(costs, dict) or _is_cost(costs):
        raise InputError(
            f"--{key} needs `costs` by technology, and the study file has one for all."
        )
    elif key == "per" and kind not in costs:
        raise InputError(f"--per {kind}={value} needs a --capital or a --cost for '{kind}'.")
    else:
        own["costs"] = costs | {kind: with_term(costs.get(kind, 0.0))}


def _is_cost(table: dict[Any, Any]) -> bool:
    return not table.keys().isdisjoint(_COST_KEYS)


def _with_costs(value: Any, terms: dict[str, float], made: list[Any]) -> Any:
    if not isinstance(value, dict):
        return value
    if not _is_cost(value):
        return {key: _with_costs(each, terms, made) for key, each in value.items()}
    if unknown := sorted(value.keys() - set(_COST_KEYS)):
        raise InputError(f"A cost has no key {listing(unknown)}. It takes {listing(_COST_KEYS)}.")
    given: dict[str, Any] = {**value, **terms}
    made.append(gets.Cost(**given))
    return made[-1]


def _sizes(given: Any) -> dict[str, dict[float, Any]]:
    """From the file's tables by technology, and the flags' keys like "sssc:0.05"."""
    found: dict[str, dict[float, Any]] = {}
    for key, value in given.items() if isinstance(given, dict) else [("", given)]:
        kind, _, typed = key.partition(":")
        if not (typed or isinstance(value, dict)):
            raise InputError(
                'A size needs its cost: --size sssc:0.05=1e5, or sizes.sssc = { "0.05" = 1e5 }.'
            )
        for size, price in ({typed: value} if typed else value).items():
            if size.isdigit() and isinstance(price, dict) and all(map(str.isdigit, price)):
                raise InputError(  # TOML reads 1.5 = … as the key 5 in the table 1
                    f'Put the sizes of \'{kind}\' in quotes, like "1.5" or "2.0".'
                )
            try:
                found.setdefault(kind, {})[float(size)] = price
            except ValueError:
                raise InputError(f"The size '{size}' of '{kind}' is no number.") from None
    return found
