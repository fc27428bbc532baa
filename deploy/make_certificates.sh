#!/bin/sh
# Fill the volumes of docker-compose.tls.yml, so that each end holds only its own keys.
# Every run signs fresh certificates. The CA is kept, so running containers stay trusted.
set -eu
cd /certs

whittle-edge certs --out ca --force --host bs-server --host localhost --host 127.0.0.1 \
    --agent 'agent-*' --agent health-check

cp ca/ca.pem ca/server.pem ca/server.key ca/health-check.pem ca/health-check.key server/
cp ca/ca.pem ca/agent.pem ca/agent.key agent/
