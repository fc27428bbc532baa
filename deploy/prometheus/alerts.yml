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
          summary: A base station does not answer. Its users are at a standby, or work locally.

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

      - alert: NotReady
        expr: whittle_edge_ready == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: The station has no worker, and sends its agents away. The log says why.

      - alert: WorkHeldBack
        expr: increase(whittle_edge_work_held_total[1m]) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Work is turned away or held back: {{ $labels.reason }}. The log names a device."

      - alert: CallsRefused
        expr: >
          increase(
            whittle_edge_rejected_total{reason=~"bad_token|name_not_certified|cell_full|flooding|oversized"}[1m]
          ) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Agents or clients are being refused: {{ $labels.reason }}."

      - alert: HandlerStarved
        expr: whittle_edge_handler_starved == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Most work for {{ $labels.handler }} is passed over. Set --weights, or add servers."

      - alert: WorkersCrashing
        expr: increase(whittle_edge_workers_replaced_total[5m]) > 2
        labels:
          severity: warning
        annotations:
          summary: Workers keep being lost and replaced. The log names the handler.

      - alert: HandlerReloadFailed
        expr: whittle_edge_handler_reload_failed == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A new version of a handler or model did not load, and the old one serves.

      - alert: MixedVersions
        expr: count without (version) (whittle_edge_handler_workers > 0) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Several versions of {{ $labels.handler }} are answering."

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
