# One image for the driver, the scheduler and the workers. Build it from the checkout's root:
#   docker build -f cluster/kubernetes/Dockerfile -t bigrank:0.1.0 .
FROM python:3.12-slim

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY bigrank bigrank
COPY cluster/nightly.py cluster/
RUN pip install --no-cache-dir ".[s3]" && useradd --create-home --uid 1000 bigrank

USER 1000
WORKDIR /home/bigrank
# Kernels are compiled for the processor that they run on, so not while the image is built.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["bigrank", "--help"]
