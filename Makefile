PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Further arguments for `flare fit` or for pytest.
ARGS ?=
# The address of one of PyTorch's indexes: that of CPU builds, which spare a machine without a GPU several gigabytes,
# or that of another CUDA version.
TORCH_INDEX ?=
LOWEST ?= .venv-lowest
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PARALLEL := --numprocesses 2 --dist loadfile --no-loadscope-reorder
INSTALL := $(BIN)/python -m pip install --quiet $(TORCH_INDEX:%=--extra-index-url %) --constraint constraints.txt

.PHONY: fit install test test-lowest lint docs benchmark benchmark-accuracy benchmark-rollout benchmark-speed
.PHONY: docker-cpu docker-cuda docker-fit-cpu docker-fit-cuda
# Two installs must not share the environment, nor two benchmarks the cores.
.NOTPARALLEL:

fit: $(VENV)/.installed
	$(BIN)/flare fit --config configs/robot.yaml $(ARGS)

install: $(VENV)/.installed-all

test: $(VENV)/.installed-all
	$(ONE_THREAD) $(BIN)/python -m pytest $(PARALLEL) $(ARGS)

# uv finds the oldest set of dependencies that pyproject.toml admits. The tests' own tools may be of any version.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: \
		pyproject.toml > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt --editable '.[instruments,onnx,dev]'
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(ONE_THREAD) $(LOWEST)/bin/python -m pytest $(PARALLEL) $(ARGS)

lint: $(VENV)/.installed-all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference as HTML. A broken link, or a docstring that cannot be rendered, is an error.
docs: $(VENV)/.installed-all
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

benchmark: benchmark-rollout benchmark-accuracy benchmark-speed

benchmark-accuracy: $(VENV)/.installed-all
	$(BIN)/flare benchmark accuracy plate robot frame --seconds 90 --out runs/accuracy/sensors
	$(BIN)/flare benchmark accuracy plate frame --models precise --variant precise=configs/precise.yaml --seeds 1 \
		--out runs/accuracy/precise
	$(BIN)/flare benchmark accuracy vdp beam wake --models flare conv hold linear --variant conv=configs/conv.yaml \
		--out runs/accuracy/video
	$(BIN)/flare benchmark accuracy pendulum hopf rigid_body pendulum_harmonics frame_hysteretic \
		--models flare hold linear --out runs/accuracy/equations

benchmark-rollout: $(VENV)/.installed
	$(BIN)/flare benchmark rollout

# 1.47 % is the paper's error on the robot.
benchmark-speed: $(VENV)/.installed-all
	$(BIN)/flare benchmark speed --config configs/robot.yaml --accuracy 1.47

docker-cpu docker-cuda: docker-%:
	docker build --file docker/Dockerfile --target $* --build-arg BUILD=$* --build-arg TORCH_INDEX=$(TORCH_INDEX) \
		--tag flare:$* .

docker-fit-cuda: GPUS := --gpus all
docker-fit-cpu docker-fit-cuda: docker-fit-%: docker-%
	docker run --rm $(GPUS) --user "$$(id -u):$$(id -g)" --volume "$(CURDIR):/work" flare:$* \
		fit --config configs/robot.yaml $(ARGS)

# An environment that exists is kept: pip only adds what is missing, or differs from constraints.txt.
$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "FLARE needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-all: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[baselines,benchmark,instruments,onnx,docs,dev]'
	touch $(VENV)/.installed $@
