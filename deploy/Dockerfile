# Two images, built from the repository's root. The full one can run every program:
#   docker build -f deploy/Dockerfile -t whittle-edge .
# The agents' one holds only what an agent imports:
#   docker build -f deploy/Dockerfile --target agent -t whittle-edge-agent .

# Any image with a shell's usual tools, and a python3 of 3.11 or later that has venv.
ARG BASE_IMAGE=python:3.11.13-slim-bookworm

FROM ${BASE_IMAGE} AS base
ENV PATH=/opt/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1
WORKDIR /app

# A new volume takes the owner of the folder that it is mounted on.
RUN echo 'whittle:x:10001:10001::/tmp:/usr/sbin/nologin' >> /etc/passwd \
    && echo 'whittle:x:10001:' >> /etc/group \
    && install -d -o whittle -g whittle /certs/ca /certs/server /certs/agent /models

# The dependencies get layers of their own, which an edit of the code does not rebuild.
COPY deploy/agent-packages.txt requirements-dev.txt /src/
RUN python3 -m venv /opt/venv \
    && pip install -q -r /src/agent-packages.txt -c /src/requirements-dev.txt


FROM base AS agent
CMD ["user-agent", "--server", "bs-server:50051"]

# The checkout's umask may have left its files unreadable to others.
# The other two programs would fail here for want of their packages.
COPY . /src
RUN chmod -R a+rX /src && pip install -q --no-deps /src && cp -r /src/examples /app \
    && rm /opt/venv/bin/bs-server /opt/venv/bin/whittle-edge

USER 10001:10001


# The last stage is what a build without --target gives.
FROM base AS full
CMD ["bs-server", "--listen", "0.0.0.0:50051", "--metrics", "0.0.0.0:8000", "--pace", "0.2"]

COPY pyproject.toml /src/
RUN python -c "import tomllib; p = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; \
extras = p['optional-dependencies']; \
print(*p['dependencies'], *extras['dask'], *extras['onnx'], sep='\n')" > /src/requirements.txt \
    && pip install -q -r /src/requirements.txt -c /src/requirements-dev.txt

COPY . /src
RUN chmod -R a+rX /src && pip install -q --no-deps /src && cp -r /src/examples /src/deploy /app

USER 10001:10001
