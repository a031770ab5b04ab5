"""The modes, which differ only in the auctions that they hold."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from iso_server.network import Network
from iso_server.settings import ROLLING, Brief, Settings
from protocol import slots as build
from protocol.arrays import Ints
from protocol.errors import InputError
from protocol.market import Market
from protocol.messages import Terms
from protocol.slots import MOST_SLOTS, Slots

Fields = dict[str, Any]


def check(market: Market, settings: Settings, network: Network | None) -> None:
    """Refuse, from public facts alone, a mode that cannot serve this market."""
    mode = settings.mode
    if mode == "plan" and market.uncertainty:
        raise InputError(
            "plan mode has one price vector and cannot follow [uncertainty]; "
            "use --mode policy, policy-lookahead or lookahead"
        )
    if mode == "free-storage" and market.chain.long_run() is None:
        raise InputError(
            "free-storage needs a long run: every state of [uncertainty] must be able to reach "
            "every other; change the transition, or the mode"
        )
    if mode == "free-storage" and network:
        raise InputError(
            "free-storage cannot be used with a [network]: line limits hold in every period, "
            "not on average; choose another mode"
        )
    if settings.probe and mode != "plan":
        raise InputError("probe measures demand response in plan mode only; drop it")
    if (nodes := largest_auction(market, settings)) > MOST_SLOTS:
        count = f"{nodes:,}" if nodes < 1e15 else f"at least {min(nodes, 10**300):.1e}"
        raise InputError(
            f"the tree of public states has {count} nodes, above the limit of {MOST_SLOTS:,}; use "
            "--mode policy-lookahead with a short --lookahead, lookahead or free-storage"
        )


def largest_auction(market: Market, settings: Settings) -> int:
    depth = min(settings.window, market.periods)
    if settings.mode == "policy":
        return sum(build.level_sizes(market.chain, market.periods, market.chain.first))
    if settings.mode == "policy-lookahead":
        return sum(build.level_sizes(market.chain, depth, None))
    return depth if settings.mode in ROLLING else market.periods


def count(brief: Brief) -> int:
    """How many auctions the run holds."""
    settings, periods = brief.settings, brief.market.periods
    if settings.mode == "plan":
        return 1
    if settings.mode == "free-storage":
        return 1 + settings.paths
    return (settings.mode != "greedy") + settings.paths * periods


def schedule(brief: Brief) -> Iterator[Terms]:
    """Every auction of a run, in order. It depends on no bid, so a resumed run gets the same."""
    final = count(brief) - 1
    bare = brief.settings.method == "subgradient"
    for step, fields in enumerate(_auctions(brief)):
        if fields.get("basis") == -1:
            fields["basis"] = step - 1
        yield Terms(**{"step": step, "last": step == final, "bare": bare, **fields})


def _auctions(brief: Brief) -> Iterator[Fields]:
    market, mode = brief.market, brief.settings.mode
    if mode == "free-storage":
        yield from _free_storage(brief)
    elif mode in ("plan", "policy"):
        whole = build.tree(market, 0, market.periods, market.chain.first)
        yield {"slots": whole, "binds": len(whole)}
        if mode == "policy":
            playing = {"lookahead": market.periods, "mode": "policy-lookahead"}
            yield from _rolling(replace(brief, settings=brief.settings.model_copy(update=playing)))
    else:
        if mode != "greedy":
            # A rehearsal, which gives the first window of every path its frozen price.
            yield _window(brief, 0, market.chain.first) | {"binds": 0, "tail": 0}
        yield from _rolling(brief)


def _paths(brief: Brief) -> Iterator[tuple[int, Ints]]:
    periods, first = brief.market.periods, brief.settings.first_path
    for path in range(first, first + brief.settings.paths):
        if brief.uncertainty:
            yield path, brief.uncertainty.draw(brief.settings.seed, path, periods)
        else:
            yield path, np.zeros(periods, int)


def _window(brief: Brief, period: int, state: int) -> Fields:
    market, settings = brief.market, brief.settings
    depth = min(settings.window, market.periods - period)
    branch = settings.mode == "policy-lookahead"
    return {
        "slots": (build.tree if branch else build.chain)(market, period, depth, state),
        "binds": 1,
        "branch": branch,
        "tail": min(settings.tail_periods, market.periods - period - depth),
        "behaviour": "greedy" if settings.mode == "greedy" else "optimal",
    }


def _rolling(brief: Brief) -> Iterator[Fields]:
    for path, states in _paths(brief):
        before = None
        for period, state in enumerate(states.tolist()):
            fields: Fields = _window(brief, period, state) | {"path": path}
            slots = fields["slots"]
            if before is not None:
                fields |= {"basis": -1, "origin": _origins(before, slots)}
            elif brief.settings.mode != "greedy":
                fields |= {"basis": 0, "origin": np.arange(len(slots))}
            yield fields
            before = slots


def _origins(before: Slots, after: Slots) -> Ints:
    """For each slot, the last window's slot with the same history, or else its parent's."""
    if all(slots.period[-1] - slots.period[0] == len(slots) - 1 for slots in (before, after)):
        return np.minimum(np.arange(len(after)) + 1, len(before) - 1)
    keys = zip(before.parent.tolist(), before.state.tolist(), strict=True)
    children = {key: slot for slot, key in enumerate(keys)}
    origins: list[int] = []
    for parent, state in zip(after.parent.tolist(), after.state.tolist(), strict=True):
        above = origins[parent] if parent >= 0 else 0
        origins.append(children.get((above, state), above))
    return np.array(origins)


def _free_storage(brief: Brief) -> Iterator[Fields]:
    market = brief.market
    shares = market.chain.long_run()
    assert shares is not None
    states = len(shares)
    yield {
        "slots": Slots(
            parent=np.full(states, -1),
            period=np.zeros(states, int),
            hours=np.full(states, market.hours),
            probability=shares,
            state=np.arange(states),
        ),
        "binds": states,
        "behaviour": "stationary",
    }
    for path, drawn in _paths(brief):
        slots = build.chain(market, 0, market.periods, 0).model_copy(update={"state": drawn})
        replay = {"behaviour": "replay", "bare": True, "basis": 0, "origin": drawn}
        yield {"slots": slots, "binds": len(slots), "path": path, **replay}
