# Build from the project's root:  docker build -f docker/Dockerfile -t randms .
# The base must be Debian 13 or like it, with apt. The other image only lends its /bin/micromamba.
ARG BASE_IMAGE=debian:13.1-slim
ARG MICROMAMBA_IMAGE=mambaorg/micromamba:2.3.2
FROM ${MICROMAMBA_IMAGE} AS micromamba
FROM ${BASE_IMAGE}

# The X and GL libraries are for Gmsh.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates make libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

# DOLFINx brings a C compiler, for its forms and our kernels. Those are tuned to the processor, so a
# container compiles them, into its user's home. For the same reason, the packages are chosen for the
# plainest processor of the architecture, and not for the one that builds the image.
ENV PATH=/opt/venv/bin:$PATH
COPY --from=micromamba /bin/micromamba /usr/local/bin/micromamba
COPY docker/conda.txt docker/requirements.txt /opt/
RUN CONDA_OVERRIDE_ARCHSPEC=$(uname -m) micromamba create --yes --quiet --root-prefix /tmp/mamba \
        --prefix /opt/venv --override-channels --channel conda-forge --file /opt/conda.txt \
    && rm -rf /tmp/mamba \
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
