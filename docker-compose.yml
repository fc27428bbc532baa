# A cell on one machine: `docker compose up`, then open http://127.0.0.1:8000/.
# docs/testbed.md lists the variables. Compose 1.29 and v2 must both accept this file.

x-confined: &confined
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Bounded, so that a mistaken setting ends in its error message and not in a loop.
  restart: "on-failure:3"
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "2" }

x-whittle-edge: &whittle-edge
  <<: *confined
  build: &build
    context: .
    dockerfile: deploy/Dockerfile
    args:
      BASE_IMAGE: ${WHITTLE_EDGE_BASE_IMAGE:-python:3.11.13-slim-bookworm}
  tmpfs: [/tmp]

x-agent: &agent
  <<: *whittle-edge
  build:
    <<: *build
    target: agent

x-checked: &checked
  interval: 5s
  timeout: 10s
  retries: 3
  start_period: 2m

x-serving: &serving
  <<: *checked
  test: [CMD, python, deploy/health_check.py, "127.0.0.1:50051"]

x-station: &station
  <<: *whittle-edge
  profiles: [city]
  command: [bs-server, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:8000"]
  environment:
    WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-finish}
    WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_SERVERS:-5}
    WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.2}
    WHITTLE_EDGE_LOG_LEVEL:
    WHITTLE_EDGE_LOG_JSON:
  networks: [default, city]
  healthcheck: *serving

services:
  bs-server: &server
    <<: *whittle-edge
    command: [bs-server, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:8000"]
    # A variable with no value is passed on from the shell, if it is set there.
    environment:
      WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-whittle}
      WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_SERVERS:-45}
      WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.2}
      WHITTLE_EDGE_ALPHA:
      WHITTLE_EDGE_PENALTY:
      WHITTLE_EDGE_DISCOUNT:
      WHITTLE_EDGE_MAX_SHARE:
      WHITTLE_EDGE_MAX_PACE:
      WHITTLE_EDGE_HANDLERS:
      WHITTLE_EDGE_HANDLER_TIMEOUT:
      WHITTLE_EDGE_SEED:
      WHITTLE_EDGE_LOG_LEVEL:
      WHITTLE_EDGE_LOG_JSON:
    ports:
      - "127.0.0.1:${WHITTLE_EDGE_GRPC_PORT:-50051}:50051"
      - "127.0.0.1:${WHITTLE_EDGE_PAGE_PORT:-8000}:8000"
    networks: [default, cell]
    healthcheck: *serving

  # Agents turn to it if WHITTLE_EDGE_STATIONS is bs-server:50051,standby:50051.
  standby:
    <<: *server
    profiles: [standby]
    ports: ["127.0.0.1:${WHITTLE_EDGE_STANDBY_PAGE_PORT:-8002}:8000"]

  agent:
    <<: *agent
    # Replicas get no index, but each has its own host name, and workloads follow from names.
    command: [sh, -c, 'exec user-agent --id "agent-$$HOSTNAME"']
    environment:
      WHITTLE_EDGE_SERVER: ${WHITTLE_EDGE_STATIONS:-bs-server:50051}
      WHITTLE_EDGE_LEARNER: ${WHITTLE_EDGE_LEARNER:-known}
      WHITTLE_EDGE_COUNT: ${WHITTLE_EDGE_COUNT:-20}
      WHITTLE_EDGE_PER_STREAM:
      WHITTLE_EDGE_POLICY:
      WHITTLE_EDGE_SAVINGS:
      WHITTLE_EDGE_SEED:
      WHITTLE_EDGE_LOG_LEVEL:
      WHITTLE_EDGE_LOG_JSON:
    deploy:
      replicas: ${WHITTLE_EDGE_AGENTS:-5}
    depends_on: [bs-server]
    networks: [cell]
    healthcheck: &connected
      <<: *checked
      # An agent listens on nothing. It is well while it has a connection to port 50051 (0xC383).
      test: [CMD, grep, -qs, ":C383 01 ", /proc/net/tcp, /proc/net/tcp6]

  prometheus: &prometheus
    <<: *confined
    build:
      context: deploy/prometheus
      args:
        PROMETHEUS_IMAGE: ${WHITTLE_EDGE_PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports:
      - "127.0.0.1:${WHITTLE_EDGE_PROMETHEUS_PORT:-9090}:9090"
    volumes: ["prometheus:/prometheus"]
    depends_on: [bs-server]
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  # The profile `dask` is a second cell, in which grants move real work to a Dask cluster.

  dask-scheduler:
    <<: *whittle-edge
    profiles: [dask]
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    # It runs any code that it is sent. Never publish its port, or let a device onto its network.
    networks: [dask]
    healthcheck:
      <<: *checked
      # Listening on port 8786 (0x2252).
      test: [CMD, grep, -Eqs, ":2252 [0:]+ 0A ", /proc/net/tcp, /proc/net/tcp6]

  dask-worker:
    <<: *whittle-edge
    profiles: [dask]
    command: dask worker tcp://dask-scheduler:8786 --nthreads 1 --no-dashboard
    # A worker that loses its scheduler exits with status 0.
    restart: unless-stopped
    deploy:
      replicas: ${WHITTLE_EDGE_WORKERS:-2}
    depends_on: [dask-scheduler]
    networks: [dask]
    healthcheck:
      <<: *checked
      test: [CMD, grep, -qs, ":2252 01 ", /proc/net/tcp, /proc/net/tcp6]

  offload-server:
    <<: *whittle-edge
    profiles: [dask]
    command: [bs-server, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:8000"]
    environment:
      WHITTLE_EDGE_HANDLERS: examples/tiles.py
      WHITTLE_EDGE_HANDLER_TIMEOUT:
      WHITTLE_EDGE_DASK: tcp://dask-scheduler:8786
      WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_WORKERS:-2}
      WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-finish}
      WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.1}
      # A grant saves a camera about 300 mJ, and a missed frame should weigh more than that.
      WHITTLE_EDGE_ALPHA: ${WHITTLE_EDGE_ALPHA:-2000}
      WHITTLE_EDGE_LOG_LEVEL:
      WHITTLE_EDGE_LOG_JSON:
    ports:
      - "127.0.0.1:${WHITTLE_EDGE_OFFLOAD_PAGE_PORT:-8001}:8000"
    depends_on:
      dask-worker: { condition: service_healthy }
    networks: [default, cameras, dask]
    healthcheck: *serving

  cameras:
    <<: *agent
    profiles: [dask]
    command: >
      python examples/cameras.py --server offload-server:50051 --cameras ${WHITTLE_EDGE_CAMERAS:-12}
    restart: "no"
    depends_on:
      offload-server: { condition: service_healthy }
    networks: [cameras]

  # The profile `city` has three stations, and users that hand over between them.

  station-west:
    <<: *station
    ports: ["127.0.0.1:${WHITTLE_EDGE_WEST_PAGE_PORT:-8011}:8000"]

  station-east:
    <<: *station
    ports: ["127.0.0.1:${WHITTLE_EDGE_EAST_PAGE_PORT:-8012}:8000"]

  station-north:
    <<: *station
    ports: ["127.0.0.1:${WHITTLE_EDGE_NORTH_PAGE_PORT:-8013}:8000"]

  travellers:
    <<: *agent
    profiles: [city]
    command: [sh, -c, 'exec user-agent --sites examples/city_sites.csv --id "traveller-$$HOSTNAME"']
    environment:
      WHITTLE_EDGE_COUNT: ${WHITTLE_EDGE_COUNT:-45}
      WHITTLE_EDGE_MOVEMENT: waypoint
      WHITTLE_EDGE_HANDOVER: ${WHITTLE_EDGE_HANDOVER:-priced}
      WHITTLE_EDGE_SPEED_MPS:
      WHITTLE_EDGE_LEARNER:
      WHITTLE_EDGE_LOG_LEVEL:
      WHITTLE_EDGE_LOG_JSON:
    depends_on: [station-west, station-east, station-north]
    networks: [city]
    healthcheck: *connected

  city-prometheus:
    <<: *prometheus
    profiles: [city]
    command: [--config.file=/etc/prometheus/city.yml, --storage.tsdb.path=/prometheus]
    ports: ["127.0.0.1:${WHITTLE_EDGE_CITY_PROMETHEUS_PORT:-9091}:9090"]
    volumes: ["city-prometheus:/prometheus"]
    depends_on: [travellers]

networks:
  # Ports are published through `default`. The other networks have no way out.
  default: {}
  cell: { internal: true }
  cameras: { internal: true }
  dask: { internal: true }
  city: { internal: true }

volumes:
  prometheus: {}
  city-prometheus: {}
