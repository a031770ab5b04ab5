# A live market with two founders, and a heater that waits to be admitted. docs/live.md has the steps.
x-party: &party
  image: localhost/gridbid
  pull_policy: never
  init: true
  cap_drop: [ALL]
  networks: [market]
  entrypoint: [sh, /party.sh]

services:
  iso:
    <<: *party
    pull_policy: build
    build: ../..
    command: [grid, homes]
    restart: on-failure
    stop_grace_period: 5m  # It writes its results when it is stopped.
    networks: [market, live]
    ports: ["127.0.0.1:${GRIDBID_LIVE_PORT:-7480}:7480"]
    volumes:
      - "./iso.sh:/party.sh:ro"
      - "./market.toml:/market.toml:ro"
      - "iso:/srv/own"
      - "board:/srv/board"

  grid:
    <<: *party
    command: [grid]
    volumes:
      - "./member.sh:/party.sh:ro"
      - "./grid.toml:/agent.toml:ro"
      - "grid:/srv/own"
      - "board:/srv/board"

  homes:
    <<: *party
    command: [homes]
    volumes:
      - "./member.sh:/party.sh:ro"
      - "./homes.toml:/agent.toml:ro"
      - "homes:/srv/own"
      - "board:/srv/board"

  heater:
    <<: *party
    command: [heater]
    volumes:
      - "./member.sh:/party.sh:ro"
      - "./heater.toml:/agent.toml:ro"
      - "heater:/srv/own"
      - "board:/srv/board"

networks:
  market: {internal: true}
  live: {}  # An internal network cannot publish the ISO's live page.

volumes:
  iso:
  grid:
  homes:
  heater:
  board:  # It stands in for the post, and carries the invitation and the public keys.
