# evodg with the DOLFINx wheel, MPICH, gmsh and off-screen PyVista. x86-64 only.
#
#     docker build -t evodg .
#     mkdir -p results
#     docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/home/evodg/results" evodg
ARG BASE=debian:13.1-slim
FROM ${BASE}

# DOLFINx compiles forms as it runs, so the compiler and Python's headers stay in the image.
COPY scripts/packages-wheel.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3.13-dev python3.13-venv $(cat /tmp/packages-wheel.txt) \
    && rm -rf /var/lib/apt/lists/* /tmp/packages-wheel.txt

ENV PATH=/opt/venv/bin:$PATH

# Behind a private certificate authority, build with --secret id=ca,src=BUNDLE.
COPY docker/constraints.txt /opt/
RUN --mount=type=secret,id=ca \
    if [ -s /run/secrets/ca ]; then export PIP_CERT=/run/secrets/ca; fi \
    && python3.13 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/constraints.txt \
        dolfinx-solver-real gmsh h5py matplotlib python-calamine pyvista pyyaml scipy setuptools \
        threadpoolctl tqdm

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY evodg /tmp/source/evodg
RUN pip install --no-cache-dir --no-index --no-build-isolation "/tmp/source[all]" \
    && rm -rf /tmp/source \
    && useradd --create-home --uid 1000 evodg \
    && chmod 755 /home/evodg \
    && install -d -o evodg -g evodg /home/evodg/results
COPY demos /home/evodg/demos

# The caches are in /tmp, so that any --user can write them. A container has no RDMA device.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib UCX_TLS=self,sm,tcp
USER evodg
WORKDIR /home/evodg
CMD ["evodg", "demo"]
