# From the top of the checkout:
#   docker build -f docker/Dockerfile --target gpu -t gpucal:gpu .
#   docker build -f docker/Dockerfile --target cpu -t gpucal:cpu .
# CUDA 12's runtime and NVRTC come as wheels and the driver from the host, so any base with
# Python 3.11 or later and venv will do.
ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build-cpu
ENV PATH=/opt/gpucal/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY gpucal gpucal
COPY kernels kernels
# Versions are bounded in pyproject.toml.
# hadolint ignore=DL3013
RUN python3 -m venv /opt/gpucal && pip install --no-cache-dir ".[dask,hdf5]"

FROM build-cpu AS build-gpu
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[cuda12]"

FROM ${BASE_IMAGE} AS runtime
# Apptainer mounts the user's home, whose Python packages must not shadow the image's.
# Caches of compiled code go to a private folder under TMPDIR when the home is read-only.
ENV PATH=/opt/gpucal/bin:$PATH PYTHONNOUSERSITE=1
WORKDIR /data
USER 65534:65534
ENTRYPOINT ["gpucal"]
CMD ["--help"]

FROM runtime AS cpu
COPY --from=build-cpu /opt/gpucal /opt/gpucal

FROM runtime AS gpu
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=build-gpu /opt/gpucal /opt/gpucal
