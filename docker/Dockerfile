# From the top of the checkout:
#   docker build -f docker/Dockerfile --target gpu -t gpucal:gpu .
#   docker build -f docker/Dockerfile --target cpu -t gpucal:cpu .
# CUDA 12's runtime and NVRTC come as wheels and the driver from the host, so any Debian or
# Ubuntu base with Python 3.11 or later and venv will do.
ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build-cpu
ENV PATH=/opt/gpucal/bin:$PATH PIP_NO_CACHE_DIR=1
# The compiler stays in this stage. Its version is the base's.
# hadolint ignore=DL3008
RUN command -v g++ || { apt-get update && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*; }
WORKDIR /source
COPY pyproject.toml setup.py README.md LICENSE ./
COPY gpucal gpucal
COPY kernels kernels
# Versions are bounded in pyproject.toml.
# An install goes on without the compiled loops, but an image must not.
# hadolint ignore=DL3013
RUN python3 -m venv /opt/gpucal && pip install --no-cache-dir ".[dask,hdf5]" \
    && ls /opt/gpucal/lib/python3*/site-packages/gpucal/kernels/libcpu.so

FROM build-cpu AS build-gpu
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[cuda12]"

FROM ${BASE_IMAGE} AS runtime
# CuPy's compiled kernels go to a private folder under TMPDIR when the home is read-only.
COPY docker/gpucal /opt/launcher/gpucal
ENV PATH=/opt/launcher:/opt/gpucal/bin:$PATH PYTHONNOUSERSITE=1
WORKDIR /data
USER 65534:65534
ENTRYPOINT ["gpucal"]
CMD ["--help"]

FROM runtime AS cpu
COPY --from=build-cpu /opt/gpucal /opt/gpucal

FROM runtime AS gpu
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=build-gpu /opt/gpucal /opt/gpucal
