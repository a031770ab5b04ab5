"""Does ahead of time what each agent process would do at its start."""

import pickle
from typing import Any

import numpy as np

from agent_client.bidding.bidder import CompiledBidder
from agent_client.bidding.host import Host
from agent_client.devices import KINDS
from agent_client.ledger import LedgerHeader
from agent_client.model.series import Context
from protocol import codec, slots
from protocol.bidding import EXACT_RANGE
from protocol.journal import Journal
from protocol.market import Market
from protocol.messages import Award, BlockCall, Call, End, Open, Prices, Terms
from protocol.products import ALLOWANCES, Product


def warm_up() -> None:
    """Bid in a made-up auction, so that the kernel is loaded and forked processes share it all."""
    codec.warm_up()
    LedgerHeader.model_rebuild()
    _bid({})
    two = np.ones(2)
    CompiledBidder(two[:1], two[None], 1.0, EXACT_RANGE, *np.ones((3, 1, 2))).sums()


def warm_up_reserves() -> None:
    """The same for the kernel that holds reserves, which most markets never load."""
    _bid({"reserves": {"spin": {}}}, Product(name="spin", kind="up", hours=1.0))


def warm_up_allowances() -> None:
    """The same for bids under a cap."""
    _bid({"emissions": 1.0}, ALLOWANCES)


def warm_up_units() -> None:
    """The same for block bids."""
    _bid({"commitment": {}})


def _bid(fields: dict[str, Any], *products: Product) -> None:
    market, two = Market.model_validate({"periods": 2}), np.ones(2)
    reserves = tuple(product for product in products if product.is_reserve)
    others = np.ones(sum(product.width(2) for product in products))
    table = {"name": "plant", "kind": "generator", "max_power": 1.0, **fields}
    plant = KINDS["generator"].model_validate(table, context=Context(market, reserves))
    terms = Terms(step=0, slots=slots.chain(market, 0, 2, 0), binds=2, products=[*products] or None)
    prices: dict[str, Any] = {"prices": two, "product_prices": others if products else None}
    calls = [
        Open(run="", seq=0, terms=terms, scale=1.0, standing=True, **prices),
        Prices(run="", seq=0, scale=1.0, pace=1.0, mix=two[:1], **prices),
        Award(run="", seq=0, cleared=True),
        End(run="", seq=0, status="cleared", steps=1),
    ]
    if plant.is_unit():
        on = np.ones(2, np.uint8)
        calls[0] = calls[0].model_copy(update={"on": on})
        calls.insert(0, BlockCall(run="", seq=0, terms=terms, scale=1.0, instructions=on, **prices))
    with Journal(None) as journal:
        host = Host(market, [pickle.loads(pickle.dumps(plant))], [0], [0], journal)
        for call in map(codec.decode, map(codec.encode, calls)):
            if isinstance(call, Call) and (reply := host.answer(call)):
                codec.encode(reply)
