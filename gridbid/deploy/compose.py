"""Compose files: one container for each party, with volumes of its own."""

import re
import shutil
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from gridbid.saving import inline

PACKAGES = ("gridbid", "iso_server", "agent_client", "protocol")
_ROOT = Path(__file__).parents[2]

_FILE = """\
# `docker compose up` clears the market, and leaves its results in ./results/compose-N.
x-gridbid: &gridbid
  image: localhost/gridbid
  pull_policy: never
  init: true
  entrypoint: [python, -m, gridbid.deploy.container]

x-party: &party
  <<: *gridbid
  networks: [market]
  cap_drop: [ALL]

services:
  # Fills each party's volume, and exits before the market opens.
  prepare:
    <<: *gridbid
    pull_policy: build
    build: {build}
    user: root
    network_mode: none
    command: [prepare, "{source}"]
    volumes:
      - ".:/here:ro"
      - "./results:/results"{folders}{outboxes}

  iso:
    <<: *party
    command: [party, iso, /party, --bind, 0.0.0.0, --no-report]
    volumes: ["iso:/party", "outbox-iso:/outbox"]
{agents}
  # Adds up the ledgers that the parties hand in once the market has closed.
  results:
    <<: *gridbid
    network_mode: none
    cap_drop: [ALL]
    command: [results]
    volumes:
      - "./results:/results"{outboxes}

networks:
  market: {{internal: true}}

volumes:{volumes}
"""
_AGENT = """
  {service}:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["{service}:/party", "outbox-{service}:/outbox"]
"""


def text(folders: Sequence[str], example: str | None = None) -> str:
    """For the folders beside it, or for an example that it splits itself, with fresh keys."""
    places = {"iso": "iso"}
    for number, folder in enumerate(folders, 1):
        service = "agent-" + re.sub(r"[^a-z0-9]+", "-", folder.lower()).strip("-")
        places[f"{service}--{number}" if service in places else service] = f"agents/{folder}"
    return _FILE.format(
        build="." if example else "./image",
        source=example or "/here",
        folders="".join(f'\n      - "{name}:/parties/{place}"' for name, place in places.items()),
        outboxes="".join(f'\n      - "outbox-{name}:/outboxes/{name}"' for name in places),
        agents="".join(_AGENT.format(service=name) for name in list(places)[1:]),
        volumes="".join(f"\n  {name}:\n  outbox-{name}:" for name in places),
    )


def write(out: Path, folders: Sequence[str]) -> None:
    """The Compose file, and a copy of this gridbid to build its image from."""
    (out / "docker-compose.yml").write_text(text(folders))
    image = out / "image"
    for package in PACKAGES:
        skip = shutil.ignore_patterns("__pycache__", "example_files", "Dockerfile")
        shutil.copytree(_ROOT / package, image / package, ignore=skip, dirs_exist_ok=True)
    installed = Path(__file__).with_name("Dockerfile")
    shutil.copy(installed if installed.exists() else _ROOT / "Dockerfile", image)
    needs = [need for need in metadata.requires("gridbid") or [] if "extra ==" not in need]
    (image / "pyproject.toml").write_text(
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n\n'
        f'[project]\nname = "gridbid"\nversion = "{metadata.version("gridbid")}"\n'
        f'dependencies = {inline(needs)}\nscripts = {{ gridbid = "gridbid.cli:main" }}\n\n'
        f"[tool.hatch.build.targets.wheel]\npackages = {inline(list(PACKAGES))}\n"
    )
