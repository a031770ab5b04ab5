"""Networks in pandapower's format, with SimBench's grids and profiles."""
