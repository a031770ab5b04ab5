"""The ISO's and the agents' own code, joined without sockets, for tests that clear many markets."""

from pathlib import Path

import numpy as np

from agent_client.bidding.host import Host
from agent_client.devices.converter import far_names, terminals
from agent_client.ledger import LedgerEntry, LedgerHeader
from gridbid.central import planner
from gridbid.results.folder import ResultFolder
from gridbid.results.writer import write_results
from gridbid.runs.launcher import iso_config
from gridbid.scenario.building import build
from gridbid.scenario.document import Draft
from iso_server.clearing.auctioneer import Auctioneer
from iso_server.config import agent_buses
from iso_server.modes import mode_of
from iso_server.records import RunStatus
from iso_server.server import header
from iso_server.transport.bid_collector import BidCollector, hosts_for
from protocol import codec
from protocol.journal import Journal


class Caller:
    def __init__(self, known_as, host):
        self.known_as, self.host = known_as, host

    def call(self, compose, accept, keys=None):
        if keys is not None and self.known_as.key not in keys:
            return
        call = compose("run", 0, list(self.known_as.buses))
        assert accept(self.known_as, self.host.answer(call)) is None

    def call_each(self, compose, accept):
        call = codec.decode(codec.encode(compose("run", 0, self.known_as)))
        assert accept(self.known_as, self.host.answer(call)) is None


def scenario(document, **settings):
    return build(Draft(document), settings)


def auctions(built, ledger=None):
    """Each auction's outcome at the ISO, and the agents' entry for it."""
    config = iso_config(built, None, ["key"] * len(built.agents))
    (known_as,) = hosts_for(config.roster, agent_buses(config))
    seeds = [built.seed_for(agent.name) for agent in built.agents]
    with Journal(ledger) as journal:
        host = Host(built.market, built.agents, seeds, known_as.price_rows, journal)
        auctioneer = Auctioneer(
            config, BidCollector(Caller(known_as, host), agent_buses(config)), lambda *_: None
        )
        starts = {}
        for terms in mode_of(config.settings).schedule(config):
            outcome, starts[terms.step] = auctioneer.hold(terms, starts.get(terms.basis))
            yield outcome, journal.read(LedgerEntry, terms.step)
            if outcome.status != "cleared":
                return


def results(built, out="out"):
    """Writes the tables that a run would, and returns its summary."""
    folder, config = ResultFolder(Path(out)), iso_config(built, None, ["key"] * len(built.agents))
    with Journal(folder.iso_journal) as iso:
        run = header(config, iso)
        for step, (outcome, _) in enumerate(auctions(built, folder.host_journal(0))):
            iso.write(step, outcome)
        iso.write(0, RunStatus(status=outcome.status, steps=step))
    with Journal(folder.host_journal(0)) as ledger:
        kinds = [agent.label() for agent in built.agents for _ in terminals(agent)]
        owner = {"journal": run.journal, "market": built.market, "agents": run.agents}
        ledger.write(0, LedgerHeader(fingerprint="", kinds=kinds, **owner))
    far = far_names(built.agents)
    return write_results(folder, folder.iso_journal, [folder.host_journal(0)], far)


def welfare(entry):
    return float(entry.utility.reshape(-1, len(entry.slots)).sum(axis=0) @ entry.slots.probability)


def social_cost(built, outcome, entry):
    """Reserve shortages and priced emissions, which are in no agent's utility."""
    cost, weight, products = 0.0, entry.slots.weight, built.products
    if products.reserves and outcome.status == "cleared":
        shortage = outcome.products.shortage.reshape(-1, len(weight)) @ weight
        cost += shortage @ [reserve.shortage_cost or 0 for reserve in products.reserves]
    if products.emissions and products.emissions.price:
        cost += products.emissions.price * (entry.emissions.reshape(-1, len(weight)) @ weight).sum()
    return cost


def clear(built):
    """The first auction's outcome and welfare."""
    outcome, entry = next(auctions(built))
    return outcome, welfare(entry) - social_cost(built, outcome, entry)


def played(built):
    """The welfare on each path."""
    totals = {}
    for outcome, entry in auctions(built):
        assert outcome.status == "cleared"
        if outcome.path is not None:
            gain = welfare(entry) - social_cost(built, outcome, entry)
            totals[outcome.path] = totals.get(outcome.path, 0) + gain
    return list(totals.values())


def turnover(outcome):
    power = outcome.power.reshape(-1, len(outcome.slots))
    prices = np.abs(outcome.prices.reshape(-1, len(outcome.slots))).mean(axis=0)
    return float((np.abs(power) * prices).sum(axis=0) @ outcome.slots.weight / 2)


def gap_to_planner(built):
    """The first auction's outcome, and how far its welfare is from the central solve's."""
    outcome, found = clear(built)
    assert outcome.status == "cleared"
    checked = planner.check(built, {"welfare": found, "turnover": turnover(outcome)})
    return outcome, abs(checked["gap"])
