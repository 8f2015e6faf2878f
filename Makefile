BIN := .venv/bin
READY := .venv/installed
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
SCHEME ?= flashe
WITH_SEAL := tests/secureprotol tests/framework tests/release
ON_DEVICE := tests/sites/test_accelerators.py
ON_FLOW := tests/deploy/test_sites.py tests/deploy/test_flow.py
FUZZ_SECONDS ?= 600
FUZZ_TARGETS := $(addprefix fuzz-,messages ciphertexts positions keys)

.PHONY: demo flow-demo sites-demo test test-extras extras-on-flow extras-off-flow lint sanitize pyfhel fates-pins bench fuzz $(FUZZ_TARGETS)

demo: $(READY)
	$(BIN)/flashe simulate

flow-demo: $(READY)
	$(BIN)/python examples/flow_demo.py --scheme $(SCHEME)

# It installs Debian packages if they are missing, and then needs root or sudo.
sites-demo: $(READY)
	scripts/apt.sh rabbitmq-server nginx-light
	$(BIN)/python examples/sites_demo.py

test: $(READY)
	$(BIN)/pytest -q -m "not extras" --numprocesses 2 --dist loadfile

# With `make test`, this runs every test. It installs Debian packages, so it needs root or sudo.
test-extras: $(READY)
	scripts/apt.sh rabbitmq-server nginx-light iproute2 dataset-fashion-mnist g++ cmake
	$(MAKE) --jobs=2 --output-sync extras-on-flow extras-off-flow

extras-on-flow:
	$(BIN)/pytest -q -m extras $(ON_FLOW)
	$(MAKE) fates-pins

# The link's thousands of threads, and two libraries' copies of SEAL, each get a process of their own.
# So does the stand-in device, since torch counts its devices at a process's first backward pass.
extras-off-flow: pyfhel sanitize .venv/bitsandbytes
	$(BIN)/pytest -q -m extras tests/framework/wire
	$(BIN)/pytest -q -m extras $(WITH_SEAL) --ignore tests/framework/wire
	$(BIN)/pytest -q -m extras $(ON_DEVICE)
	$(BIN)/pytest -q -m extras $(addprefix --ignore=,$(WITH_SEAL) $(ON_DEVICE) $(ON_FLOW))

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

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

.peers/installed:
	scripts/venv.sh .peers
	.peers/bin/pip install --quiet flwr
	touch $@
