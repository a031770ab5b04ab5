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
    build: .
    user: root
    network_mode: none
    command: [prepare, "example:town"]
    volumes:
      - ".:/here:ro"
      - "./results:/results"
      - "iso:/parties/iso"
      - "agent-homes:/parties/agents/homes"
      - "agent-offices:/parties/agents/offices"
      - "agent-buses:/parties/agents/buses"
      - "agent-solar:/parties/agents/solar"
      - "agent-biomass:/parties/agents/biomass"
      - "agent-gas:/parties/agents/gas"
      - "agent-battery:/parties/agents/battery"
      - "outbox-iso:/outboxes/iso"
      - "outbox-agent-homes:/outboxes/agent-homes"
      - "outbox-agent-offices:/outboxes/agent-offices"
      - "outbox-agent-buses:/outboxes/agent-buses"
      - "outbox-agent-solar:/outboxes/agent-solar"
      - "outbox-agent-biomass:/outboxes/agent-biomass"
      - "outbox-agent-gas:/outboxes/agent-gas"
      - "outbox-agent-battery:/outboxes/agent-battery"

  iso:
    <<: *party
    command: [party, iso, /party, --bind, 0.0.0.0, --no-report, --live-address, "0.0.0.0:${GRIDBID_LIVE_PORT:-7480}"]
    networks: [market, live]
    ports: ["127.0.0.1:${GRIDBID_LIVE_PORT:-7480}:${GRIDBID_LIVE_PORT:-7480}"]
    volumes: ["iso:/party", "outbox-iso:/outbox"]

  agent-homes:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-homes:/party", "outbox-agent-homes:/outbox"]

  agent-offices:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-offices:/party", "outbox-agent-offices:/outbox"]

  agent-buses:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-buses:/party", "outbox-agent-buses:/outbox"]

  agent-solar:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-solar:/party", "outbox-agent-solar:/outbox"]

  agent-biomass:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-biomass:/party", "outbox-agent-biomass:/outbox"]

  agent-gas:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-gas:/party", "outbox-agent-gas:/outbox"]

  agent-battery:
    <<: *party
    command: [party, agent, /party, --iso-host, iso]
    volumes: ["agent-battery:/party", "outbox-agent-battery:/outbox"]

  # Adds up the ledgers that the parties hand in once the market has closed.
  results:
    <<: *gridbid
    network_mode: none
    cap_drop: [ALL]
    command: [results]
    volumes:
      - "./results:/results"
      - "outbox-iso:/outboxes/iso"
      - "outbox-agent-homes:/outboxes/agent-homes"
      - "outbox-agent-offices:/outboxes/agent-offices"
      - "outbox-agent-buses:/outboxes/agent-buses"
      - "outbox-agent-solar:/outboxes/agent-solar"
      - "outbox-agent-biomass:/outboxes/agent-biomass"
      - "outbox-agent-gas:/outboxes/agent-gas"
      - "outbox-agent-battery:/outboxes/agent-battery"

networks:
  market: {internal: true}
  live: {}  # An internal network cannot publish the ISO's live page.

volumes:
  iso:
  outbox-iso:
  agent-homes:
  outbox-agent-homes:
  agent-offices:
  outbox-agent-offices:
  agent-buses:
  outbox-agent-buses:
  agent-solar:
  outbox-agent-solar:
  agent-biomass:
  outbox-agent-biomass:
  agent-gas:
  outbox-agent-gas:
  agent-battery:
  outbox-agent-battery:
