# Every target sets up what it needs: see scripts/with-env.
RUN := scripts/with-env

.PHONY: demo env test lint docs pictures bench paper

demo:
	$(RUN) plot python demos/demo_elliptic.py

env:
ifeq ($(SCALARS),complex)
	scripts/with-complex test
else
	$(RUN) test
endif

# The tests fill the cores already, and threads in their reference solves would only spin.
test: export OMP_NUM_THREADS = 1
test: export OPENBLAS_NUM_THREADS = 1
test:
	$(RUN) test python -m pytest -q -n 2 --dist worksteal
	$(RUN) test sh -c 'mpirun -n 3 "$$PYTHON" -m pytest -q -x -p no:cacheprovider -m mpi'

lint:
	$(RUN) dev python -m ruff check .
	$(RUN) dev python -m ruff format --check .
	$(RUN) dev python -m mypy

docs:
	$(RUN) docs python -m sphinx -W --keep-going -E -q docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

pictures:
	$(RUN) test python scripts/draw_gallery.py

bench:
	$(RUN) bench python benchmarks/speed.py
	scripts/with-complex plot python benchmarks/speed.py seismic --output output/complex
	$(RUN) bench python benchmarks/inversion.py
	$(RUN) bench python benchmarks/plane.py --output output
	$(RUN) bench python benchmarks/against_release.py
	scripts/with-complex plot python benchmarks/against_release.py waves seismic --output output/complex
	$(RUN) bench python benchmarks/several_fields.py
	$(RUN) bench python benchmarks/recipes.py
	$(RUN) bench python benchmarks/scaling.py
	$(RUN) bench sh -c 'mpirun -n 2 "$$PYTHON" benchmarks/random_problems.py'
	$(RUN) bench sh -c 'mpirun -n 2 "$$PYTHON" benchmarks/random_problems.py --fields --count 200'
	scripts/with-complex plot sh -c 'mpirun -n 2 "$$PYTHON" benchmarks/random_problems.py --complex --count 200'

paper:
	$(RUN) plot sh -c 'mpirun -n 2 "$$PYTHON" benchmarks/paper.py'
