"""The grid: its models, and the nodal prices at which bids balance on it."""

from iso_server.network.connections import Connections
from iso_server.network.grid_model import GridModel, SingleBus
from iso_server.network.topology import Network


def model_of(network: Network | None, connections: Connections | None = None) -> GridModel:
    if network is None:
        return SingleBus()
    if network.is_ac:
        from iso_server.network.ac.grid import AcGrid

        return AcGrid(network, connections or Connections.of(network, [])[0])
    from iso_server.network.dc_grid import DcGrid  # It needs SciPy.

    network = network if network.enforces_limits else network.without_limits()
    grid = DcGrid(network)
    if network.losses and any((line.resistance or 0) > 0 for line in network.passive):
        from iso_server.network.lossy_grid import LossyGrid

        return LossyGrid(grid, network)
    return grid
