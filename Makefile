PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test lint docs clean

# Fit the small real scan that DIPY installs, into demo/.
demo: $(READY)
	mkdir -p demo
	dwi="$$($(BIN)/python -c 'from dipy.data import get_fnames; print(get_fnames(name="small_64D")[0])')" && \
	$(BIN)/narm fit "$$dwi" -o demo/fod.nii.gz --peaks demo/peaks.nii.gz --report demo/report.html --force
	@echo "Open demo/report.html in a browser."

test: $(READY)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Write docs/commands.md from the commands' own help.
docs: $(READY)
	$(BIN)/python docs/generate_commands.py

clean:
	rm -rf $(VENV) build demo dist *.egg-info

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
