# Build from the root of the repository:  docker build -f docker/Dockerfile -t fem-imf .
# The base needs apt and a python3 of 3.12 or newer.
ARG BASE=debian:13-slim
FROM ${BASE}

# DOLFINx compiles each form at run time, so the compiler and the headers stay in the image.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

WORKDIR /opt/fem-imf
COPY requirements.lock ./
# The optional secret is a CA bundle, for networks that sign their traffic themselves.
RUN --mount=type=secret,id=ca_bundle \
    if [ -s /run/secrets/ca_bundle ]; then export PIP_CERT=/run/secrets/ca_bundle; fi \
    && pip install --quiet --no-cache-dir --require-hashes -r requirements.lock

COPY . ./
RUN pip install --quiet --no-cache-dir --no-index --no-build-isolation . \
    && rm -rf build fem_imf fem_imf.egg-info \
    && chmod -R a+rX . \
    && useradd --create-home imf \
    && install --directory --owner imf /output

# The caches are under /tmp so that the image also runs with any other --user.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER imf
WORKDIR /output
CMD ["mpirun", "-n", "2", "python", "/opt/fem-imf/demos/landau_brazovskii.py", "--output", "/output"]
