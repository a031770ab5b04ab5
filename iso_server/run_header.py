"""The header of the ISO's journal, which says what run the journal holds."""

import secrets

from iso_server.config import IsoConfig, agent_buses
from iso_server.records import RunHeader, read_header
from protocol.errors import InputError
from protocol.journal import Journal


def header(config: IsoConfig, journal: Journal) -> RunHeader:
    """The journal's header, written if it has none. Refuses a run that differs from it."""
    earlier = read_header(journal)
    current = RunHeader(
        journal=earlier.journal if earlier else secrets.token_hex(8),
        market=config.market,
        settings=config.settings,
        uncertainty=config.uncertainty,
        agents=[agent.name for agent in config.roster],
        buses=agent_buses(config).tolist(),
        reserves=config.products.reserves or None,
        emissions=config.products.emissions,
        connections=config.connections,
    ).model_copy(update={"network": config.network})  # Or a large grid is checked again.
    if earlier is None:
        journal.write(0, current)
    elif changed := _differences(earlier, current):
        raise InputError(
            f"cannot resume: {', '.join(changed)} changed since the run began; "
            "undo the change, or begin a new run"
        )
    return current


def can_resume(config: IsoConfig, journal: Journal) -> bool:
    """Whether the journal holds a run of this market."""
    try:
        return journal.read(RunHeader) is not None and bool(header(config, journal))
    except InputError:
        return False


def _differences(earlier: RunHeader, current: RunHeader) -> list[str]:
    # More rounds may be granted to an auction that ran out of them.
    settings = [
        k for k, v in current.settings if k != "max_rounds" and v != getattr(earlier.settings, k)
    ]
    before, now = earlier.network, current.network
    if before and now and not current.settings.is_zonal:  # Earlier releases imported no zones.
        now = now.model_copy(update={"zones": before.zones})
    if before and now and (before == now or before.as_cleared() == now.as_cleared()):
        current = current.model_copy(update={"network": before})
    return settings + [k for k, v in current if k != "settings" and v != getattr(earlier, k)]
