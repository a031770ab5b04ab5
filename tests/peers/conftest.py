"""These tests need pandapower, and so pandas 2. tests/lowest_versions.py installs and runs them."""

from importlib.util import find_spec

collect_ignore_glob = [] if find_spec("pandapower") else ["test_*.py"]
