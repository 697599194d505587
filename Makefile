# Needs Python 3.11 or later, and nothing outside this folder but your cache.
# ARGS goes to the target's command, as in: make demo ARGS="--no-kafka"

BIN := .venv/bin
RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$name $(RECENT) 2>/dev/null && echo $$name && exit; done; echo python3)

.PHONY: help demo test lint lowest bench chaos dashboards generated

help:
	@sed -n 's/^\([a-z]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-11s %s\n", $$1, $$2}'

demo: .venv/installed ## run the whole pipeline on simulated stations
	$(BIN)/stationflow up --demo $(ARGS)

test: .venv/installed-dev ## run the tests, against real servers
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/installed-dev ## check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lowest: | $(BIN)/pip ## run the main tests on the lowest version of each dependency
	$(BIN)/python -m venv --clear .venv/lowest
	.venv/lowest/bin/pip install --quiet --disable-pip-version-check uv pytest hypothesis \
		aiosmtpd axe-playwright-python
	.venv/lowest/bin/uv pip install --python .venv/lowest --resolution lowest-direct --compile-bytecode \
		--editable '.[all]'
	.venv/lowest/bin/python -m compileall -q stationflow
	.venv/lowest/bin/pytest $(or $(ARGS),tests/test_end_to_end.py tests/test_api.py tests/cli \
		tests/core/test_arrow.py tests/ingest/sources/test_watching.py tests/settings tests/stored)

bench: .venv/installed-dev ## measure the headline figures; ARGS=--long measures all
	$(BIN)/python -m benchmarks $(ARGS)

chaos: .venv/installed-dev ## kill parts of the pipeline at random, and count what arrives
	$(BIN)/python -m benchmarks.chaos $(ARGS)

dashboards: .venv/installed-dev ## generate the Grafana files that ship
	$(BIN)/python -m stationflow.deploy.grafana.generator $(ARGS)

generated: dashboards ## also renew the manual's settings, checks and advice
	$(BIN)/python -m tests.settings.test_sample
	$(BIN)/python -m tests.health.test_manual

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing stationflow into .venv"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[all]'
	@$(BIN)/python -m compileall -q stationflow
	@touch $@

.venv/installed-dev: pyproject.toml requirements-dev.txt | $(BIN)/pip
	@echo "Installing stationflow and its development tools into .venv"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[all]' -r requirements-dev.txt
	@$(BIN)/python -m compileall -q stationflow
	@touch $@ .venv/installed

$(BIN)/pip:
	@$(PYTHON) $(RECENT) 2>/dev/null || { \
		echo "stationflow needs Python 3.11 or later, and found $$($(PYTHON) -V 2>&1 | grep ^Python || echo none):" \
			"install one, or name it as in make demo PYTHON=/path/to/python3.12" >&2; exit 2; }
	$(PYTHON) -m venv .venv
