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
    prepare: {condition: service_completed_successfully}

services:
  # Fills each party's volume, and exits before the market opens.
  prepare:
    <<: *gridbid
    pull_policy: build
    build: .
    user: root
    network_mode: none
    entrypoint: [sh, -c]
    command: ["gridbid split example:town --out /parties --overwrite && chown -R gridbid /parties"]
    volumes:
      - "iso:/parties/iso"
      - "agent-homes:/parties/agents/homes"
      - "agent-offices:/parties/agents/offices"
      - "agent-buses:/parties/agents/buses"
      - "agent-solar:/parties/agents/solar"
      - "agent-biomass:/parties/agents/biomass"
      - "agent-gas:/parties/agents/gas"
      - "agent-battery:/parties/agents/battery"

  iso:
    <<: *party
    command: [iso, /party, --bind, 0.0.0.0]
    volumes: ["iso:/party"]

  agent-homes:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-homes:/party"]

  agent-offices:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-offices:/party"]

  agent-buses:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-buses:/party"]

  agent-solar:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-solar:/party"]

  agent-biomass:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-biomass:/party"]

  agent-gas:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-gas:/party"]

  agent-battery:
    <<: *party
    command: [agent, /party, --iso-host, iso]
    volumes: ["agent-battery:/party"]

  # Adds the ledgers up once the market has closed, and hands the results to this folder's owner.
  results:
    <<: *gridbid
    user: root
    network_mode: none
    working_dir: /here
    entrypoint: [sh, -c]
    command: ["gridbid merge /parties; code=$$?; chown -hR --reference=. results*; exit $$code"]
    depends_on:
      iso: {condition: service_completed_successfully}
      agent-homes: {condition: service_completed_successfully}
      agent-offices: {condition: service_completed_successfully}
      agent-buses: {condition: service_completed_successfully}
      agent-solar: {condition: service_completed_successfully}
      agent-biomass: {condition: service_completed_successfully}
      agent-gas: {condition: service_completed_successfully}
      agent-battery: {condition: service_completed_successfully}
    volumes:
      - ".:/here"
      - "iso:/parties/iso"
      - "agent-homes:/parties/agents/homes"
      - "agent-offices:/parties/agents/offices"
      - "agent-buses:/parties/agents/buses"
      - "agent-solar:/parties/agents/solar"
      - "agent-biomass:/parties/agents/biomass"
      - "agent-gas:/parties/agents/gas"
      - "agent-battery:/parties/agents/battery"

networks:
  market: {internal: true}

volumes:
  iso:
  agent-homes:
  agent-offices:
  agent-buses:
  agent-solar:
  agent-biomass:
  agent-gas:
  agent-battery:
