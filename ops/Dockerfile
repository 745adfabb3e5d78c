# Build from the top of the checkout: docker build -f ops/Dockerfile -t thor-stream .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY thor_stream /src/thor_stream
COPY consumers /src/consumers
COPY schemas /src/schemas
RUN pip install --no-cache-dir /src \
    && thor-stream compile \
    && rm -r /src \
    && useradd --create-home --uid 10001 thor-stream \
    && install -d -o thor-stream /data

USER thor-stream
WORKDIR /data
VOLUME /data
# The image holds kernels for the processor that built it. Those for any other outlive the container here.
ENV NUMBA_CACHE_DIR=/data/.numba

HEALTHCHECK --interval=30s --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/health', timeout=10)"]
ENTRYPOINT ["thor-stream"]
CMD ["serve", "--store", "survey.sqlite", "--metrics-port", "9464"]
