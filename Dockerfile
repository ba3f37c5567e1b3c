# On Linux, PyPI's torch brings its own CUDA libraries, so the host needs only the driver: docker run --gpus all ...
# Those are CUDA 13's, which need driver 580 or later, and a GPU of compute capability 7.5 or more.
FROM python:3.11-slim-bookworm

# C for the native kernel, C++ for trainer.compile.
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc g++ libc6-dev \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /opt/source/
COPY data_gen /opt/source/data_gen
COPY lilan /opt/source/lilan
COPY conf /opt/source/conf
RUN python -m venv /opt/lilan \
    && /opt/lilan/bin/pip install --no-cache-dir --constraint /opt/source/constraints.txt '/opt/source[chemistry,formats]'

RUN useradd --create-home --uid 1000 lilan
USER lilan
WORKDIR /home/lilan
ENV PATH=/opt/lilan/bin:$PATH
ENTRYPOINT ["lilan"]
CMD ["--help"]
