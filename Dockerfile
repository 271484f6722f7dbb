# BASE_IMAGE needs `python3` 3.11 or later with `venv`, and `useradd`.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
# "cluster" adds Dask, PostgreSQL and S3.
ARG LOCK=run
RUN python3 -m venv /opt/csistore
COPY locks/${LOCK}.txt /src/lock.txt
RUN /opt/csistore/bin/pip install --no-cache-dir --require-hashes --requirement /src/lock.txt
COPY pyproject.toml README.md /src/
COPY app /src/app
RUN /opt/csistore/bin/pip install --no-cache-dir --no-deps /src

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --no-create-home csistore && install --directory --owner csistore /data
COPY --from=build /opt/csistore /opt/csistore
ENV PATH=/opt/csistore/bin:/usr/local/bin:/usr/bin:/bin CSISTORE_DATA_DIR=/data
# The SINR kernel is compiled for the processor that runs it, so at the first start and not here.
ENV NUMBA_CACHE_DIR=/data/kernel-cache
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
    CMD ["python3", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["csistore"]
CMD ["serve", "--host", "0.0.0.0"]
