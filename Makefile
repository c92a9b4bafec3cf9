PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test lint docs clean

# Simulate bundles that curve, fan and cross, on three shells at SNR 15, and fit them into demo/.
demo: $(READY)
	$(BIN)/narm simulate -o demo --phantom bundles --snr 15 --force
	$(BIN)/narm fit demo/dwi.nii.gz --mask demo/mask.nii.gz -o demo/fod.nii.gz \
	    --peaks demo/peaks.nii.gz --report demo/report.html --force
	$(BIN)/narm compare demo/fod.nii.gz demo/truth.nii.gz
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
