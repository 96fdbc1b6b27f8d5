PYTHON ?= python3
BIN := .venv/bin

# Modules are compiled when they are first imported, and must be kept for the next process.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-exports picture-network picture-prior

demo: .venv/demo-ready
	$(BIN)/python train.py --config configs/demo.yaml
	$(BIN)/python evaluate.py

test: .venv/test-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

# Every row of the export table, of which `make test` takes a few. It runs for some minutes.
test-exports: .venv/test-ready
	BOSSAMP_ALL_EXPORTS=1 $(BIN)/pytest -q -n 2 tests/files/test_exporting.py

# Over four hours on one core. A run that was stopped goes on with `train.py --resume --output runs/picture/<number>`.
picture-network: .venv/test-ready
	for run in 1 2 3 4 5 6; do $(BIN)/python train.py --config configs/picture/$$run.yaml --output runs/picture/$$run || exit 1; done
	$(BIN)/python scripts/ship_picture_network.py runs/picture/6

picture-prior: .venv/test-ready
	$(BIN)/python scripts/train_picture_context.py

# torch goes first and pinned, so that no other package picks a larger build of it. Most of it is never imported,
# so compiling it all would only take time.
.venv/demo-ready: pyproject.toml setup.py $(wildcard unfolded_bossamp/solver/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile torch==2.13.0
	$(BIN)/pip install --quiet --no-compile --editable ".[digits]"
	touch $@

# deepinv lives apart: its torchvision does not import beside a CPU build of torch, and would take Lightning with it.
.venv/test-ready: .venv/demo-ready
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	$(BIN)/pip install --quiet --no-compile --upgrade --no-deps --target .venv/deepinv deepinv==0.5.0 torchvision==0.28.0 einops natsort
	touch $@
