# Prometheus with our configuration. It is copied in, not mounted, so that neither the checkout's
# permissions, nor SELinux, nor an engine on another machine can hide it.
ARG PROMETHEUS_IMAGE=prom/prometheus:v3.5.0

FROM ${PROMETHEUS_IMAGE}
COPY --chown=65534:65534 prometheus.yml city.yml alerts.yml /etc/prometheus/
USER 65534:65534
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
