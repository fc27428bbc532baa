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

x-listening: &listening
  <<: *whittle-edge
  command: [bs-server, --listen, "0.0.0.0:50051", --metrics, "0.0.0.0:8000"]
  # Room for a WHITTLE_EDGE_SHUTDOWN_GRACE of up to 35 s. A station exits as soon as it has drained.
  stop_grace_period: 40s
  # Readiness: a station without workers is unhealthy. Nothing restarts it for that.
  healthcheck:
    <<: *checked
    test: [CMD, python, deploy/health_check.py, "127.0.0.1:50051"]

# A variable with no value is passed on from the shell, if it is set there.
x-station-variables: &station-variables
  WHITTLE_EDGE_HANDLER_TIMEOUT:
  WHITTLE_EDGE_WORKER_MEMORY_MB:
  WHITTLE_EDGE_SHUTDOWN_GRACE:
  WHITTLE_EDGE_LOG_LEVEL:
  WHITTLE_EDGE_LOG_JSON:

x-station: &station
  <<: *listening
  profiles: [city]
  environment:
    <<: *station-variables
    WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-finish}
    WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_SERVERS:-5}
    WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.2}
  networks: [default, city]

services:
  bs-server: &server
    <<: *listening
    environment:
      <<: *station-variables
      WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-whittle}
      WHITTLE_EDGE_SERVERS:
      WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.2}
      WHITTLE_EDGE_ALPHA:
      WHITTLE_EDGE_PENALTY:
      WHITTLE_EDGE_DISCOUNT:
      WHITTLE_EDGE_MAX_SHARE:
      WHITTLE_EDGE_MAX_PACE:
      WHITTLE_EDGE_HANDLERS:
      WHITTLE_EDGE_MODELS:
      WHITTLE_EDGE_SEED:
    ports:
      - "127.0.0.1:${WHITTLE_EDGE_GRPC_PORT:-50051}:50051"
      - "127.0.0.1:${WHITTLE_EDGE_PAGE_PORT:-8000}:8000"
    networks: [default, cell]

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
    <<: *listening
    profiles: [dask]
    environment:
      <<: *station-variables
      WHITTLE_EDGE_HANDLERS: examples/tiles.py
      WHITTLE_EDGE_DASK: tcp://dask-scheduler:8786
      WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_WORKERS:-2}
      WHITTLE_EDGE_POLICY: ${WHITTLE_EDGE_POLICY:-finish}
      WHITTLE_EDGE_PACE: ${WHITTLE_EDGE_PACE:-0.1}
      # A grant saves a camera about 300 mJ, and a missed frame should weigh more than that.
      WHITTLE_EDGE_ALPHA: ${WHITTLE_EDGE_ALPHA:-2000}
    ports:
      - "127.0.0.1:${WHITTLE_EDGE_OFFLOAD_PAGE_PORT:-8001}:8000"
    depends_on:
      dask-worker: { condition: service_healthy }
    networks: [default, cameras, dask]

  cameras:
    <<: *agent
    profiles: [dask]
    command: >
      python examples/cameras.py --server offload-server:50051 --cameras ${WHITTLE_EDGE_CAMERAS:-12}
    restart: "no"
    depends_on:
      offload-server: { condition: service_healthy }
    networks: [cameras]

  # The profile `radio` is a cell whose cameras reach a real model over an emulated radio link.

  radio-model:
    <<: *whittle-edge
    profiles: [radio]
    build:
      <<: *build
      dockerfile: deploy/radio/Dockerfile
    environment:
      HF_ENDPOINT:
      HF_HUB_DISABLE_XET:
    volumes: ["models:/models"]

  radio-station:
    <<: *listening
    profiles: [radio]
    environment:
      <<: *station-variables
      WHITTLE_EDGE_MODELS: /models
      WHITTLE_EDGE_SERVERS: ${WHITTLE_EDGE_WORKERS:-1}
    ports: ["127.0.0.1:${WHITTLE_EDGE_RADIO_PAGE_PORT:-8003}:8000"]
    volumes: ["models:/models:ro"]
    depends_on:
      radio-model: { condition: service_completed_successfully }
    networks: [default, backhaul]

  radio-link:
    <<: *whittle-edge
    profiles: [radio]
    command: [whittle-edge, link, --listen, "0.0.0.0:50051", --to, "radio-station:50051"]
    environment:
      WHITTLE_EDGE_ROUND_TRIP_MS: ${WHITTLE_EDGE_ROUND_TRIP_MS:-30}
      WHITTLE_EDGE_JITTER_MS: ${WHITTLE_EDGE_JITTER_MS:-3}
      WHITTLE_EDGE_UPLINK_MBPS: ${WHITTLE_EDGE_UPLINK_MBPS:-40}
    depends_on:
      radio-station: { condition: service_healthy }
    networks: [backhaul, radio]
    healthcheck:
      <<: *checked
      test: [CMD, grep, -Eqs, ":C383 [0:]+ 0A ", /proc/net/tcp, /proc/net/tcp6]

  radio-cameras:
    <<: *whittle-edge
    profiles: [radio]
    # A load test ends by itself, with its report in the log.
    command: >
      whittle-edge loadtest --workload deploy/radio/cameras.toml --server radio-link:50051
      --seconds ${WHITTLE_EDGE_RADIO_SECONDS:-3600}
    deploy:
      replicas: ${WHITTLE_EDGE_CAMERA_CONTAINERS:-2}
    depends_on: [radio-link]
    networks: [radio]
    healthcheck: *connected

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
  radio: { internal: true }
  backhaul: { internal: true }

volumes:
  prometheus: {}
  city-prometheus: {}
  models: {}
