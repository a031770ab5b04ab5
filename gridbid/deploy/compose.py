"""Compose files: one container for each party, with volumes of its own."""

import re
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

from gridbid.files.inventory import head, is_regular
from gridbid.files.toml_writer import inline

PACKAGES = ("gridbid", "iso_server", "agent_client", "protocol")
_COMPOSE, _PROJECT = "docker-compose.yml", "image/pyproject.toml"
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
    command: [party, iso, /party, --bind, 0.0.0.0, --no-report, --live-address, "0.0.0.0:{port}"]
    networks: [market, live]
    ports: ["127.0.0.1:{port}:{port}"]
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
  live: {{}}  # An internal network cannot publish the ISO's live page.{networks}

volumes:{volumes}
"""
_AGENT = """
  {service}:
    <<: *party
    command: [party, {command}, /party, --iso-host, {host}{more}]{networks}
    volumes: ["{service}:/party", "outbox-{service}:/outbox"]
"""


def _service(name: str, host: str) -> str:
    """Members share a network with their aggregator alone, so the ISO cannot see them."""
    command = name.partition("-")[0]
    networks = ["market" if host == "iso" else host, *[name] * (command == "aggregator")]
    return _AGENT.format(
        service=name,
        command=command,
        host=host,
        more=", --bind, 0.0.0.0" * (command == "aggregator"),
        networks="" if networks == ["market"] else f"\n    networks: [{', '.join(networks)}]",
    )


def text(
    folders: Sequence[str], example: str | None = None, above: Mapping[str, str] | None = None
) -> str:
    """For the agents' folders beside it, or for an example that it splits itself, with fresh keys.

    `above` has the path of an aggregator's folder, by that of each of its members.
    """
    places, above = {"iso": "iso"}, above or {}
    paths = [*(f"agents/{folder}" for folder in folders), *dict.fromkeys(above.values())]
    for number, path in enumerate(paths, 1):
        sort, _, folder = path.partition("s/")
        service = f"{sort}-" + re.sub(r"[^a-z0-9]+", "-", folder.lower()).strip("-")
        places[f"{service}--{number}" if service in places else service] = path
    names = {path: name for name, path in places.items()}
    return _FILE.format(
        build="." if example else "./image",
        port="${GRIDBID_LIVE_PORT:-7480}",
        source=example or "/here",
        folders="".join(f'\n      - "{name}:/parties/{place}"' for name, place in places.items()),
        outboxes="".join(f'\n      - "outbox-{name}:/outboxes/{name}"' for name in places),
        agents="".join(_service(names[path], names[above.get(path, "iso")]) for path in paths),
        networks="".join(f"\n  {names[p]}: {{internal: true}}" for p in paths[len(folders) :]),
        volumes="".join(f"\n  {name}:\n  outbox-{name}:" for name in places),
    )


def _sources(root: Path) -> list[Path]:
    found = (path for package in PACKAGES for path in sorted((root / package).rglob("*")))
    skipped = {"__pycache__", "example_files", "Dockerfile"}
    return [p for p in found if p.is_file() and skipped.isdisjoint(p.relative_to(root).parts)]


def unlisted(out: Path) -> list[Path]:
    """What a release without inventories wrote of `files`."""
    found = []
    if head(out / _COMPOSE).startswith(_FILE[: _FILE.index("x-party")].encode()):
        found.append(out / _COMPOSE)
    if b'[project]\nname = "gridbid"\n' in head(out / _PROJECT):
        code = [p for p in _sources(out / "image") if p.suffix == ".py" or p.name == "py.typed"]
        code += [out / "image" / p.relative_to(_ROOT) for p in _sources(_ROOT) if p.suffix != ".py"]
        found += [out / _PROJECT, out / "image/Dockerfile", *code]
    return list(filter(is_regular, found))


def files(folders: Sequence[str], above: Mapping[str, str]) -> dict[str, bytes]:
    """The Compose file, and a copy of this gridbid to build its image from."""
    image = {f"image/{p.relative_to(_ROOT).as_posix()}": p.read_bytes() for p in _sources(_ROOT)}
    installed = Path(__file__).with_name("Dockerfile")
    dockerfile = installed if installed.exists() else _ROOT / "Dockerfile"
    image["image/Dockerfile"] = dockerfile.read_bytes()
    needs = [need for need in metadata.requires("gridbid") or [] if "extra ==" not in need]
    project = (
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n\n'
        f'[project]\nname = "gridbid"\nversion = "{metadata.version("gridbid")}"\n'
        f'dependencies = {inline(needs)}\nscripts = {{ gridbid = "gridbid.cli:main" }}\n\n'
        f"[tool.hatch.build.targets.wheel]\npackages = {inline(list(PACKAGES))}\n"
        'force-include = { Dockerfile = "gridbid/deploy/Dockerfile" }\n'  # `split` reads it.
    )
    return image | {_COMPOSE: text(folders, above=above).encode(), _PROJECT: project.encode()}
