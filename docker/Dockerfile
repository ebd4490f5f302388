# Build from the project's root:  docker build -f docker/Dockerfile -t randms .
# The base must be Debian 13 or like it: apt, Python 3.12 or newer, x86-64.
ARG BASE_IMAGE=debian:13.1-slim
FROM ${BASE_IMAGE}

# DOLFINx compiles forms as it runs, and this package its kernels. Those are tuned to the processor,
# so a container compiles them, into its user's home, and the image does not.
# The X and GL libraries are for Gmsh.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev make python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH
COPY docker/requirements.txt /opt/requirements.txt
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --no-deps --only-binary :all: -r /opt/requirements.txt \
    && pip check

RUN useradd --create-home --uid 1000 randms
WORKDIR /home/randms/dolfinx_randms
COPY . .
RUN pip install --no-cache-dir --no-deps --no-build-isolation . \
    && rm -rf build ./*.egg-info \
    && chown -R randms: .

USER randms
# A volume that is mounted here takes this folder's owner.
RUN mkdir /home/randms/.cache
CMD ["mpirun", "-n", "2", "python", "demos/demo_elliptic.py"]
