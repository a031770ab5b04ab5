"""Joins the lines that a host's groups bid for a product into one offer for the wire."""

from collections.abc import Iterable

import numpy as np

from agent_client.bidding.product_bidder import ProductLines
from protocol.messages import Offer


class OpenOffer:
    """One product through one auction. Who offers it, and so the order of the rows, stays fixed."""

    def __init__(self, product: int, parts: list[ProductLines]) -> None:
        self._product, self._parts = product, parts
        self._order = np.argsort(np.concatenate([part.agents for part in parts]))

    def current(self) -> Offer:
        lines = self._parts[0]
        if len(self._parts) > 1:
            columns = zip(*self._parts, strict=True)
            lines = ProductLines(*(np.concatenate(column)[self._order] for column in columns))
        return Offer(product=self._product, **lines._asdict())


def open_offers(groups: Iterable[tuple[list[int], dict[int, ProductLines]]]) -> list[OpenOffer]:
    """From each group's rising rows among the host's agents, and its lines by product."""
    parts: dict[int, list[ProductLines]] = {}
    for rows, offers in groups:
        for product, lines in offers.items():
            parts.setdefault(product, []).append(lines._replace(agents=np.take(rows, lines.agents)))
    return [OpenOffer(product, found) for product, found in sorted(parts.items())]
