# Mutual TLS between bs-server and its agents, under a test CA that is made on the way up:
#   docker compose -f docker-compose.yml -f docker-compose.tls.yml up

services:
  certs:
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${WHITTLE_EDGE_BASE_IMAGE:-python:3.11.13-slim-bookworm}
    command: [sh, deploy/make_certificates.sh]
    network_mode: none
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # No other service mounts ca-certs, which holds the CA's key.
    volumes:
      - ca-certs:/certs/ca
      - server-certs:/certs/server
      - agent-certs:/certs/agent

  bs-server:
    environment:
      WHITTLE_EDGE_TLS_CA: /certs/server/ca.pem
      WHITTLE_EDGE_TLS_CERT: /certs/server/server.pem
      WHITTLE_EDGE_TLS_KEY: /certs/server/server.key
    volumes: ["server-certs:/certs/server:ro"]
    depends_on:
      certs: { condition: service_completed_successfully }
    healthcheck:
      test:
        - CMD
        - python
        - deploy/health_check.py
        - 127.0.0.1:50051
        - /certs/server/ca.pem
        - /certs/server/health-check.pem
        - /certs/server/health-check.key

  agent:
    environment:
      WHITTLE_EDGE_TLS_CA: /certs/agent/ca.pem
      WHITTLE_EDGE_TLS_CERT: /certs/agent/agent.pem
      WHITTLE_EDGE_TLS_KEY: /certs/agent/agent.key
    volumes: ["agent-certs:/certs/agent:ro"]

volumes:
  ca-certs: {}
  server-certs: {}
  agent-certs: {}
