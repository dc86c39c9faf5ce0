# Each target makes its own virtual environment, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
# The tested versions. With CONSTRAINTS= the newest are installed.
CONSTRAINTS ?= constraints.txt
# The folders whose slow tests are run. By default it is all of them.
TESTS ?=
# The pages that docs-update runs. By default it is all of them.
PAGES ?=

.PHONY: demo test test-slow lint docs docs-update bench clean
.PRECIOUS: $(VENV)-%/installed

demo: $(VENV)-demo/installed
	$(VENV)-demo/bin/python examples/old_faithful.py

test: $(VENV)-test/installed
	$(VENV)-test/bin/python -m pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)-test/installed
	$(VENV)-test/bin/python -m pytest -n auto --dist worksteal -m slow $(TESTS)

lint: $(VENV)-lint/installed
	$(VENV)-lint/bin/ruff check .
	$(VENV)-lint/bin/ruff format --check .
	$(VENV)-lint/bin/mypy
	$(VENV)-lint/bin/lint-imports --no-cache

docs: $(VENV)-docs/installed
	$(VENV)-docs/bin/python manual/build.py

docs-update: $(VENV)-docs/installed
	$(VENV)-docs/bin/python manual/build.py --update $(PAGES)

# The libraries that the benchmarks compare with have requirements of their own, which the tested versions may not meet.
$(VENV)-bench/installed: CONSTRAINTS =
bench: $(VENV)-bench/installed
	for script in benchmarks/[a-z]*.py; do $(VENV)-bench/bin/python $$script || exit 1; done

clean:
	rm -rf $(VENV)-* build dist output *.egg-info

# The stem names the extra to install.
$(VENV)-%/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(addprefix --constraint ,$(CONSTRAINTS)) --editable '.[$*]'
	touch $@
