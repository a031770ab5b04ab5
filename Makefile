PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest campaign soak lint docs bench history train

demo: $(VENV)/.has-gridbid
	$(BIN)/gridbid run example:town --check

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 -m "not slow"

# Real data sets, and tests that need root, podman, Node or Chromium.
test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -q -n 2 -m slow --dist loadfile --no-loadscope-reorder

# The lowest versions that pyproject.toml allows, and then pandapower, which needs pandas 2.
test-lowest: $(VENV)/.has-dev
	$(BIN)/python tests/lowest_versions.py

# Thousands of seeded markets, of which test and test-slow run samples.
campaign: $(VENV)/.has-test
	GRIDBID_CAMPAIGN=1 $(BIN)/pytest -q -n 2 $(shell grep -rlE 'seeds.quick|campaign_size' tests --include='test_*.py')

# A live market of 50 agents in network namespaces, for 1,000 periods of faults. It needs root.
soak: $(VENV)/.has-test
	GRIDBID_SOAK=1 $(BIN)/pytest -q -s tests/system/test_soak.py

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The field reference, and then the manual as a site, in site/.
docs: $(VENV)/.has-docs
	$(BIN)/python -c "from gridbid.scenario.reference import markdown; print(end=markdown())" > docs/scenario-fields.md
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-dev
	$(BIN)/python benchmarks $(ARGS)

# The German year beside its real prices, and the search for a closer variant.
history: $(VENV)/.has-dev
	$(BIN)/python benchmarks/history.py $(ARGS)

# The example that trains with Stable-Baselines3, on five seeds. It installs PyTorch.
train: $(VENV)/.has-rl
	$(BIN)/pip install -q stable-baselines3
	$(BIN)/python examples/train_ppo.py 0 1 2 3 4

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-gridbid: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
