PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
PACKAGES := -c constraints.txt -e '.[cholmod,s3,dev]'
# uv takes half the time, but does not read pip's settings, such as a site's own index.
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
# The tests run fits in their own processes, so they get the workers' allocator (docs/clusters.md).
ALLOCATOR := GLIBC_TUNABLES=glibc.malloc.trim_threshold=134217728:glibc.malloc.mmap_threshold=33554432
# Three processes even on two cores, since the tests of flows often wait.
PYTEST := $(ALLOCATOR) $(BIN)/pytest --numprocesses 3 --dist loadfile

.PHONY: install demo viewers test test-slow lint manual format formats constraints

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt infra/install-system-packages.sh
	PYTHON=$(PYTHON) bash infra/install-system-packages.sh
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing Python packages into $(VENV); the first time takes a few minutes."
	$(PIP_INSTALL) uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python $(PACKAGES) \
		|| $(PIP_INSTALL) $(PACKAGES)
	$(BIN)/python -m compileall -q spatial_core flows
	@echo "Compiling the numerical kernels, which takes up to a minute."
	-$(BIN)/spatial-core doctor --compile
	touch $@

demo: $(INSTALLED)
	$(BIN)/spatial-core demo

# The tests open reports in a browser, and exports in GDAL.
viewers: $(INSTALLED)
	command -v chromium >/dev/null || PYTHON=$(PYTHON) bash infra/install-system-packages.sh chromium
	command -v gdalinfo >/dev/null || PYTHON=$(PYTHON) bash infra/install-system-packages.sh gdal-bin

test: viewers
	$(PYTEST) -m "not slow"

test-slow: $(INSTALLED)
	$(PYTEST) -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

manual: $(INSTALLED)
	$(BIN)/mkdocs build

format: $(INSTALLED)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

# Rewrite the manual's table of formats.
formats: $(INSTALLED)
	$(BIN)/python -m spatial_core.flows.cli.format_table docs/inputs.md

# Pin what is installed now, after testing it.
constraints:
	$(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude uv > constraints.txt
