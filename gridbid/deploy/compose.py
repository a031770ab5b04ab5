"""Compose files: one container and one volume for each party."""

import json
import re
import shutil
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from gridbid.saving import inline

PACKAGES = ("gridbid", "iso_server", "agent_client", "protocol")
_ROOT = Path(__file__).parents[2]

_FILE = """\
# `docker compose up` clears the market, and leaves a results folder beside this file.
x-gridbid: &gridbid
  image: localhost/gridbid
  pull_policy: never
  init: true

x-party: &party
  <<: *gridbid
  networks: [market]
  cap_drop: [ALL]
  depends_on:
    prepare: {{condition: service_completed_successfully}}

services:
  # Fills each party's volume, and exits before the market opens.
  prepare:
    <<: *gridbid
    pull_policy: build
    build: {build}
    user: root
    network_mode: none
    entrypoint: [sh, -c]
    command: [{prepare}]
    volumes:{source}{everything}

  iso:
    <<: *party
    command: [iso, /party, --bind, 0.0.0.0]
    volumes: ["iso:/party"]
{agents}
  # Adds the ledgers up once the market has closed, and hands the results to this folder's owner.
  results:
    <<: *gridbid
    user: root
    network_mode: none
    working_dir: /here
    entrypoint: [sh, -c]
    command: ["gridbid merge /parties; code=$$?; chown -hR --reference=. results*; exit $$code"]
    depends_on:{finished}
    volumes:
      - ".:/here"{everything}

networks:
  market: {{internal: true}}

volumes:{volumes}
"""
_AGENT = """
  {service}:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["{service}:/party"]
"""


def text(folders: Sequence[str], example: str | None = None) -> str:
    """For the folders beside it, or for an example that it splits itself, with fresh keys."""
    places = {"iso": "iso"}
    for number, folder in enumerate(folders, 1):
        service = "agent-" + re.sub(r"[^a-z0-9]+", "-", folder.lower()).strip("-")
        places[f"{service}--{number}" if service in places else service] = f"agents/{folder}"
    fill = "cp -r /here/iso /here/agents /parties/"
    if example:
        fill = f"gridbid split {example} --out /parties --overwrite"
    done = "{condition: service_completed_successfully}"
    return _FILE.format(
        build="." if example else "./image",
        prepare=json.dumps(f"{fill} && chown -R gridbid /parties"),
        source="" if example else '\n      - ".:/here:ro"',
        everything="".join(
            f'\n      - "{name}:/parties/{place}"' for name, place in places.items()
        ),
        agents="".join(_AGENT.format(service=name) for name in list(places)[1:]),
        finished="".join(f"\n      {name}: {done}" for name in places),
        volumes="".join(f"\n  {name}:" for name in places),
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
