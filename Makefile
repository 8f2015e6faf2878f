BIN := .venv/bin
READY := .venv/installed
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
SCHEME ?= flashe
WITH_SEAL := tests/secureprotol tests/framework tests/release
ON_DEVICE := tests/sites/test_accelerators.py
ON_FLOW := tests/deploy/test_sites.py tests/deploy/test_flow.py tests/manual/test_tutorial.py
# These follow the jobs on Flow, so that the two streams of slow tests take about as long.
AFTER_FLOW := tests/aggregation tests/cli tests/nn/privacy tests/nn/test_recovery.py tests/nn/test_resume.py tests/nn/test_scoring.py
TOOLS := .tools/bin
FUZZ_SECONDS ?= 600
FUZZ_TARGETS := $(addprefix fuzz-,messages ciphertexts positions keys)
# The tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo flow-demo sites-demo install test test-extras extras-on-flow extras-off-flow lint lint-workflow sanitize pyfhel
.PHONY: fates-pins reference docs dist bench fuzz $(FUZZ_TARGETS)

demo: $(READY)
	$(BIN)/flashe simulate

flow-demo: $(READY)
	$(BIN)/python examples/flow_demo.py --scheme $(SCHEME) $(DEMO_FLAGS)

# It installs Debian packages if they are missing, and then needs root or sudo.
sites-demo: $(READY)
	scripts/apt.sh rabbitmq-server nginx-light
	$(BIN)/python examples/sites_demo.py $(DEMO_FLAGS)

install: $(READY)

test: $(READY)
	$(BIN)/pytest -q -m "not extras" --numprocesses 2 --dist loadfile

# With `make test`, this runs every test. It installs Debian packages, so it needs root or sudo.
test-extras: $(READY)
	scripts/apt.sh rabbitmq-server nginx-light iproute2 dataset-fashion-mnist g++ cmake
	$(MAKE) --jobs=2 --output-sync extras-on-flow extras-off-flow

extras-on-flow:
	$(BIN)/pytest -q -m extras $(ON_FLOW)
	$(BIN)/pytest -q -m extras $(AFTER_FLOW)
	$(MAKE) fates-pins

# The link's thousands of threads, and two libraries' copies of SEAL, each get a process of their own.
# So does the stand-in device, since torch counts its devices at a process's first backward pass.
extras-off-flow: pyfhel sanitize dist .venv/bitsandbytes
	$(BIN)/pytest -q -m extras tests/framework/wire
	$(BIN)/pytest -q -m extras $(WITH_SEAL) --ignore tests/framework/wire
	$(BIN)/pytest -q -m extras $(ON_DEVICE)
	$(BIN)/pytest -q -m extras $(addprefix --ignore=,$(WITH_SEAL) $(ON_DEVICE) $(ON_FLOW) $(AFTER_FLOW))

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# It needs micromamba.
lint-workflow: .actionlint/bin/actionlint
	$< .github/workflows/ci.yml

reference: $(READY)
	$(BIN)/python scripts/reference.py

docs: .tools/installed
	$(TOOLS)/mkdocs build
	@echo "The manual is in build/site. To read it: $(TOOLS)/mkdocs serve"

# The wheel is built from the sdist. auditwheel refuses one that lacks the C kernel, and labels it for older Linuxes.
dist: .tools/installed
	rm -rf dist build/dist
	$(TOOLS)/python -m build --quiet --outdir build/dist
	PATH="$(CURDIR)/$(TOOLS):$$PATH" auditwheel repair --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist
	$(TOOLS)/twine check --strict dist/*

sanitize: $(READY)
	scripts/sanitize.sh $(BIN)/python

# Pyfhel asks for NumPy 2, which FATE refuses. It works on FATE's, hence --no-deps.
pyfhel: $(READY)
	CMAKE_TOOLCHAIN_FILE="$(CURDIR)/scripts/seal-offline.cmake" $(BIN)/python -m pip install --quiet --no-deps Pyfhel==3.5.0

# It needs micromamba, and 2 GB in .pins.
fates-pins:
	scripts/fates-pins.sh .pins

# In a folder of its own, since PEFT and transformers would import it into every test.
.venv/bitsandbytes: | $(READY)
	$(BIN)/python -m pip install --quiet --no-deps --target $@ bitsandbytes==0.50.2

bench: $(READY) .peers/installed
	$(BIN)/flashe bench --flower-python .peers/bin/python

fuzz: $(FUZZ_TARGETS)

$(FUZZ_TARGETS): fuzz-%: .venv/atheris
	$(BIN)/python -m tests.fuzz.run $* .fuzz/$* -max_total_time=$(FUZZ_SECONDS)

$(READY): pyproject.toml setup.py constraints.txt $(wildcard federatedml/kernel/c/*)
	scripts/venv.sh .venv
	@echo "Installing FATE and torch into .venv, which takes a few minutes the first time"
	$(PIP) --editable ".[dev]"
	$(PIP) --no-deps fate-llm==2.2.0  # it pins a DeepSpeed, and much else that its trainer does not use
	touch $@

.venv/atheris: $(READY)
	$(PIP) atheris
	touch $@

# Apart from .venv, so that their pins cannot clash with FATE's.
.tools/installed:
	scripts/venv.sh .tools
	$(TOOLS)/pip install --quiet 'mkdocs>=1.6,<2' 'mkdocs-material>=9.5,<10' build auditwheel patchelf twine
	touch $@

.actionlint/bin/actionlint:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.actionlint" -c conda-forge actionlint

.peers/installed:
	scripts/venv.sh .peers
	.peers/bin/pip install --quiet flwr
	touch $@
