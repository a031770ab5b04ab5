"""The modes, which differ only in the auctions that they hold.

To add one, subclass `Mode`, and list it here and in `config.ModeName`.
"""

from iso_server.config import Settings
from iso_server.stages.free_storage import FreeStorage
from iso_server.stages.mode import Mode
from iso_server.stages.rolling import Greedy, Lookahead, PolicyLookahead
from iso_server.stages.two_settlement import TwoSettlement
from iso_server.stages.whole_horizon import Plan, Policy

__all__ = ["MODES", "Mode", "mode_of", "to_compare", "with_default_mode"]

MODES: dict[str, Mode] = {
    mode.name: mode
    for mode in (
        *(Plan(), Policy(), PolicyLookahead(), Lookahead()),
        *(FreeStorage(), Greedy(), TwoSettlement()),
    )
}


def mode_of(settings: Settings) -> Mode:
    assert settings.mode, "the default mode is chosen when a scenario is read"
    return MODES[settings.mode]


def _exact(*, public_chain: bool) -> str:
    return Policy.name if public_chain else Plan.name


def with_default_mode(settings: Settings, *, public_chain: bool, private_chain: bool) -> Settings:
    """The settings, with the most exact mode that can serve the market if they name none."""
    default = PolicyLookahead.name if private_chain else _exact(public_chain=public_chain)
    return settings.model_copy(update={"mode": settings.mode or default})


def to_compare(own: object, *, public_chain: bool) -> list[str]:
    """Only one of the modes that give the optimum, and two-settlement only as a market's `own`."""
    left_out = {_exact(public_chain=not public_chain), TwoSettlement.name}
    return [name for name in MODES if name not in left_out or name == own == TwoSettlement.name]
