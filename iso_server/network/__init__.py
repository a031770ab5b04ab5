"""The grid: its models, and the nodal prices at which bids balance on it."""

from iso_server.network.grid_model import GridModel, SingleBus
from iso_server.network.topology import Network


def model_of(network: Network | None) -> GridModel:
    if network is None:
        return SingleBus()
    from iso_server.network.dc_grid import DcGrid  # It needs SciPy.

    return DcGrid(network)
