# One image for the server, the agents and the Dask workers. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t whittle-edge .

# Any image with a shell's usual tools, and a python3 of 3.11 or later that has venv.
ARG BASE_IMAGE=python:3.11.13-slim-bookworm

FROM ${BASE_IMAGE}
ENV PATH=/opt/venv/bin:$PATH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1
WORKDIR /app
CMD ["bs-server", "--listen", "0.0.0.0:50051", "--metrics", "0.0.0.0:8000", "--pace", "0.2"]

# A new volume takes the owner of the folder that it is mounted on.
RUN echo 'whittle:x:10001:10001::/tmp:/usr/sbin/nologin' >> /etc/passwd \
    && echo 'whittle:x:10001:' >> /etc/group \
    && install -d -o whittle -g whittle /certs/ca /certs/server /certs/agent

# The dependencies get a layer of their own, which an edit of the code does not rebuild.
COPY pyproject.toml requirements-dev.txt /src/
RUN python3 -m venv /opt/venv \
    && python -c "import tomllib; p = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; \
print(*p['dependencies'], *p['optional-dependencies']['dask'], sep='\n')" > /src/requirements.txt \
    && pip install -q -r /src/requirements.txt -c /src/requirements-dev.txt

# The checkout's umask may have left its files unreadable to others.
COPY . /src
RUN chmod -R a+rX /src && pip install -q --no-deps /src && cp -r /src/examples /src/deploy /app

USER 10001:10001
