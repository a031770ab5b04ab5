"""Homes of four devices on Baran and Wu's 33-bus feeder, for a winter day from noon to noon."""

import tomllib
from pathlib import Path

import numpy as np

from gridbid.files.toml_writer import as_toml

FEEDER = Path(__file__).parents[1] / "tests/data/cases/feeder.toml"
VOLTAGE = [0.95, 1.05]
HOUR = (12.125 + np.arange(96) / 4) % 24


def _bump(hour, width):
    return np.exp(-(((HOUR - hour) / width) ** 2))


def _devices(second):
    demand = 0.35 + 0.5 * _bump(7.5, 1.5) + 1.1 * _bump(19, 2.2)
    sun = 0.6 * np.maximum(np.sin((HOUR - 7) / 10 * np.pi), 0) * (abs(HOUR - 12) < 5)
    car = {"kind": "ev", "max_power": 7, "capacity": 60, "charge_efficiency": 0.92}
    car |= {"arrive": {"integers": [16, 36]}, "depart": {"integers": [72, 84]}}
    car |= {"arrival_energy": {"uniform": [15, 35]}, "departure_energy": {"uniform": [35, 50]}}
    room = {"kind": "thermal_load", "heating": 0.35, "cop": 3, "max_power": {"uniform": [2.5, 4]}}
    room["outdoor_temperature"] = (3 + 4 * np.sin((HOUR - 9) / 12 * np.pi)).tolist()
    room |= {"retention": {"uniform": [0.94, 0.97]}, "discomfort_cost": {"uniform": [0.02, 0.08]}}
    room |= {"comfort": [18, 23], "initial_temperature": 20.5, "final_temperature": 20.5}
    battery = {"kind": "battery", "max_power": 3, "capacity": {"uniform": [5, 12]}}
    battery |= {"initial_energy": 2, "charge_efficiency": 0.92, "wear_cost": 0.01}
    return [
        {"kind": "load", "demand": {"uniform": [0.7, 1.4], "of": demand.tolist()}},
        {"kind": "renewable", "available": {"uniform": [0, 8], "of": sun.tolist()}},
        car,
        {"heat pump": room, "battery": battery}[second],
    ]


def on_feeder(count, second, path):
    """In kW. A home has a load, panels, a car and a `second` device. The feeder is sized to fit."""
    network = tomllib.loads(FEEDER.read_text())["network"]
    network |= {"base_power": 1.6 * count, "voltage": VOLTAGE}
    network["lines"][0]["limit"] = 4.6 * count
    price = 0.12 + 0.05 * np.sin((HOUR - 11) / 12 * np.pi) + 0.04 * _bump(19, 2)
    upstream = {"name": "upstream", "kind": "grid", "bus": "1", "price": price.tolist()}
    upstream |= {"max_import": 10 * count, "max_export": 10 * count}
    sites = {"name": "homes", "kind": "site", "count": count, "bus": network["buses"][1:]}
    sites |= {"max_import": 11, "max_export": 4, "power_factor": 0.97, "export_charge": 0.01}
    sites["import_charge"] = np.where(abs(HOUR - 18.5) < 2.5, 0.14, 0.07).tolist()
    market = {"periods": 96, "step_minutes": 15, "power_unit": "kW"}
    agents = [upstream, sites | {"devices": _devices(second)}]
    path.write_text(as_toml({"market": market, "network": network, "agents": agents}))
    return path
