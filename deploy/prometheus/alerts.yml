# The windows suit slots of up to a few seconds. For longer slots, widen them.
groups:
  - name: whittle-edge
    rules:
      - alert: ServerDown
        expr: up{job="bs-server"} == 0 or absent(up{job="bs-server"})
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The base station does not answer, so every user works locally.

      - alert: SlotsStalled
        # On the virtual clock an empty cell has no slots to close, and that is no fault.
        expr: rate(whittle_edge_slots_total[30s]) == 0 and whittle_edge_agents_connected > 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: Users are connected, but no slot closes.

      - alert: LateReports
        expr: >
          rate(whittle_edge_late_reports_total[1m]) / rate(whittle_edge_user_slots_total[1m]) > 0.05
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of reports arrive after their slot has closed."

      - alert: MissedDeadlines
        expr: >
          sum without (outcome) (rate(whittle_edge_tasks_total{outcome="missed"}[2m]))
          / sum without (outcome) (rate(whittle_edge_tasks_total[2m])) > 0.4
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of tasks miss their deadlines."

      - alert: HandlerTimeouts
        expr: increase(whittle_edge_handler_timeouts_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: A handler ran past --handler-timeout, and its worker was ended. The log names it.

      - alert: WorkersMissing
        # A worker has two minutes for its set-up.
        expr: whittle_edge_servers - whittle_edge_servers_ready > 0
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: "Edge servers without a worker that is alive and set up: {{ $value }}."

      - alert: Overloaded
        expr: whittle_edge_overloaded == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The cell cannot keep its pace. The log and the live page say what to change.

      - alert: ConfigReloadFailed
        expr: whittle_edge_config_reload_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The station runs on other settings than its file holds. The log says why.

      - alert: CertificateExpiring
        expr: whittle_edge_certificate_expiry_seconds < 14 * 86400
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.certificate }} certificate has less than 14 days left."
