"""Builds an agent of one or more sites from its table. Its numbers may vary as a fleet's do."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from agent_client.devices import KINDS, Device
from agent_client.devices.base import CONNECTION, Identity
from agent_client.devices.fleet import Batch
from agent_client.devices.site import MeterFields, Site
from agent_client.model.series import Context
from gridbid.files.validation import check_keys, suggest, validated
from gridbid.scenario.document import Table
from gridbid.scenario.fleets import MAX_DEVICES, BatchReader
from gridbid.scenario.site_buses import BusesOf
from protocol.errors import Place
from protocol.market import Bus, Name, Strict

MAX_KINDS = 24  # The work of one site grows with the cube of its stores and rooms.
METER_FIELDS = [name for name in MeterFields.model_fields if name not in Identity.model_fields]
DEVICE_KINDS = [kind for kind in KINDS if kind != "converter"]
_ALONE = "make that device an agent of its own"
# The fields that a site's devices cannot have, and why.
BARRED = {
    **dict.fromkeys(
        (name for name in Identity.model_fields if name not in ("name", "kind")),
        "belongs to the whole site; move it there",
    ),
    **dict.fromkeys(
        ("count", "table"),
        "belongs to the whole site, since each site has one of each device; move it there",
    ),
    "commitment": f"a site cannot hold an on/off unit; {_ALONE}",
    "reserves": f"a site cannot hold reserves, which could overload its connection; {_ALONE}",
    "emissions": f"a site's are not counted; add the carbon price to its costs, or {_ALONE}",
    "support": f"is not paid behind a meter; give the site a negative export_charge, or {_ALONE}",
    "demand_curve": "a site's loads cannot have steps; use an elasticity, or a load with a value "
    "for each step",
}


class SiteList(Strict):
    """The keys of a site's table that say which sites there are, and what each holds."""

    bus: Bus | Annotated[list[Bus], Field(min_length=1)] | BusesOf | None = Field(
        None,
        description="Where it connects. Many sites take the buses of a list in turn, or with "
        '`{ of = "load-*" }`, those of the agents with such names.',
    )
    count: int | None = Field(
        None, ge=1, le=MAX_DEVICES, description="So many sites, which bid as one at each bus."
    )
    table: str | Table | None = Field(
        None, description="A CSV or XLSX file with a site in each row, in place of count."
    )
    names: list[Name] | None = Field(
        None, description="A name for each site. They are numbered from 1 if it is left out."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="With its name, fixes its sites' draws.")
    devices: list[Table] = Field(
        min_length=1,
        max_length=MAX_KINDS,
        description="One [[agents.devices]] table for each device that a site has.",
    )


class SiteTable(SiteList, MeterFields):  # type: ignore[misc]
    """Devices behind one meter, with a connection and a tariff. It sends one bid for each bus."""


class _Named(Strict):
    name: Name | None = None


def device_names(devices: list[Table]) -> list[str]:
    """Each goes by its `name`, or else its kind, with its number if another has that kind."""
    given = [str(device.get("name", device.get("kind"))) for device in devices]
    return [
        name if "name" in device or given.count(name) == 1 else f"{name}_{number}"
        for number, (name, device) in enumerate(zip(given, devices, strict=True), 1)
    ]


def _site_names(listed: SiteList, name: str, where: Place) -> list[str]:
    count, names = listed.count or len(listed.names or [name]), listed.names
    if names is None:
        return [str(number) for number in range(1, count + 1)] if listed.count else [name]
    if len(names) != count:
        raise where.inside("names").error(f"has {len(names)} for {count} sites; give one each")
    for twice in (each for each, times in Counter(names).items() if times > 1):
        raise where.inside("names").error(f"has {twice!r} twice; give each site its own name")
    return names


def _beyond_a_site(device: Device) -> Iterator[tuple[str, str]]:
    for name in device.beyond_stages():
        yield name, f"cannot be used behind a meter; remove it, or {_ALONE}"
    if device.is_cyclic():
        yield "cyclic", "cannot be used behind a meter; give initial_energy in its place"
    if device.kind == "generator" and vars(device)["max_power"] is None:
        yield "max_power", "is missing, and a generator behind a meter needs it; add it"


def _batch(table: Table, count: int, *reading: Any) -> Batch:
    """`reading` is as `BatchReader` takes it, after the table."""
    where: Place = reading[2]
    if (kind := table.get("kind")) not in DEVICE_KINDS:
        problem = "is missing" if kind is None else f"{kind!r} is not a kind that a site takes"
        raise where.inside("kind").error(f"{problem}; {suggest(kind, DEVICE_KINDS)}")
    for name in (name for name in BARRED if name in table):
        raise where.inside(name).error(BARRED[name])
    validated(_Named, {key: table[key] for key in table.keys() & {"name"}}, where)
    fields = {key: value for key, value in table.items() if key != "name"}
    batch = BatchReader(fields | {"count": count}, *reading, noun="site").read()
    for name, cause in _beyond_a_site(batch.stacked):
        raise where.inside(name).error(cause)
    return batch


def read_site(table: Table, context: Context, where: Place) -> Site:
    check_keys(table, [*SiteTable.model_fields], where)
    listed = validated(SiteList, {k: table[k] for k in SiteList.model_fields if k in table}, where)
    buses = listed.bus if isinstance(listed.bus, list) else [listed.bus]
    owner = {key: table[key] for key in Identity.model_fields if key in table} | {"bus": buses[0]}
    name = validated(MeterFields, owner, where, context).name
    names = _site_names(listed, name, where)
    count, seed = len(names), f"{listed.seed}/{name}"
    if len(buses) > 1 and not (listed.count or listed.names):
        raise where.inside("bus").error(f"lists {len(buses)} buses for 1 site; add a count")
    if len(buses) > count:
        buses = [buses[row * len(buses) // count] for row in range(count)]
    labels = device_names(listed.devices)
    for twice in (label for label in labels if labels.count(label) > 1):
        raise where.inside("devices").error(f"two are called {twice!r}; rename one")
    shared = {key: value for key, value in owner.items() if key not in CONNECTION}
    batches = [
        _batch(device, count, shared, context, where.batch(index), f"{seed}/{index + 1}")
        for index, device in enumerate(listed.devices)
    ]
    fields = {key: table[key] for key in METER_FIELDS if key in table} | {"count": count}
    meter = BatchReader(fields, owner, context, where, seed, noun="site", model=MeterFields)
    site = Site.model_construct(
        **dict(meter.stacked()),
        batches=batches,
        site_names=names,
        site_buses=[buses[row % len(buses)] for row in range(count)],
        device_names=labels,
    )
    _check_each_tariff(site, where)
    return site


def _check_each_tariff(site: Site, where: Place) -> None:
    """The rule on exports joins four fields, so the sites at the extremes do not settle it."""
    if site.retail_export_price is None or site.retail_price is None:
        return
    parts = site.retail_price, site.import_charge, site.export_charge, site.retail_export_price
    factors = np.hstack([np.zeros((len(site.site_names), 1)) + part.times for part in parts])
    distinct, rows = np.unique(factors, axis=0, return_index=True)
    for times, row in zip(distinct, rows.tolist(), strict=True):
        *paid, earned = (factor * part.table for factor, part in zip(times, parts, strict=True))
        if (earned > sum(paid) + 1e-12 * np.abs(earned)).any():
            raise where.inside("retail_export_price").error(
                f"makes exports earn more than imports cost at site {site.site_names[row]!r}; "
                "lower it"
            )
