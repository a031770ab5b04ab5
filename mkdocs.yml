site_name: gridbid
site_description: A distributed electricity market simulator
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false # Or each page would fetch fonts from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins: [search]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md # The README, which hooks.py adds.
  - contents.md
  - Getting started:
      - tutorial.md
      - study.md
      - who-pays.md
      - market-power-tutorial.md
      - split.md
      - tariff-study.md
  - Using it:
      - scenarios.md
      - series.md
      - plant-lists.md
      - modes.md
      - storage.md
      - heat-pumps.md
      - sites.md
      - on-off-devices.md
      - flexibility.md
      - converters.md
      - security.md
      - losses.md
      - feeders.md
      - reserves.md
      - emissions.md
      - offers.md
      - owners.md
      - aggregators.md
      - strategies.md
      - market-power.md
      - commitment.md
      - outages.md
      - two-settlement.md
      - zones.md
      - flow-based.md
      - results.md
      - report.md
      - sweeps.md
      - python.md
      - custom-agents.md
      - controllers.md
      - feedback.md
      - deployment.md
      - live.md
  - Importing:
      - pypsa.md
      - matpower.md
      - pandapower.md
      - pglib-uc.md
      - rts-gmlc.md
  - The method:
      - formulation.md
      - clearing.md
      - paper.md
      - comparisons.md
      - history.md
  - Reference:
      - glossary.md
      - scenario-fields.md
      - protocol.md
      - performance.md
      - limits.md
      - assumptions.md
      - sizes.md
      - architecture.md
