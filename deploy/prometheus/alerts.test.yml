# promtool test rules deploy/prometheus/alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 5s

tests:
  - name: a server that stays down fires, and clears when it is back
    interval: 5s
    input_series:
      - series: up{job="bs-server"}
        values: 1x11 0x11 1x11
    alert_rule_test:
      - { alertname: ServerDown, eval_time: 85s }
      - alertname: ServerDown
        eval_time: 90s
        exp_alerts: &server-down
          - exp_labels: { severity: critical, job: bs-server }
            exp_annotations:
              summary: A base station does not answer. Its users are at a standby, or work locally.
      - { alertname: ServerDown, eval_time: 120s }

  - name: a server that discovery does not find fires
    interval: 5s
    input_series:
      - series: up{job="another"}
        values: 1x12
    alert_rule_test:
      - { alertname: ServerDown, eval_time: 1m, exp_alerts: *server-down }

  - name: slots that stop with users connected fire
    interval: 5s
    input_series:
      - series: whittle_edge_slots_total
        values: 0+25x12 300x24
      - series: whittle_edge_agents_connected
        values: 100x36
    alert_rule_test:
      - { alertname: SlotsStalled, eval_time: 100s }
      - alertname: SlotsStalled
        eval_time: 130s
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Users are connected, but no slot closes.

  - name: an empty cell is neither stalled, late nor missing deadlines
    interval: 5s
    input_series:
      - { series: whittle_edge_slots_total, values: 0x120 }
      - { series: whittle_edge_agents_connected, values: 0x120 }
      - { series: whittle_edge_user_slots_total, values: 0x120 }
      - { series: whittle_edge_late_reports_total, values: 0x120 }
      - { series: 'whittle_edge_tasks_total{outcome="completed"}', values: 0x120 }
      - { series: 'whittle_edge_tasks_total{outcome="missed"}', values: 0x120 }
    alert_rule_test:
      - { alertname: SlotsStalled, eval_time: 10m }
      - { alertname: LateReports, eval_time: 10m }
      - { alertname: MissedDeadlines, eval_time: 10m }

  - name: counters that start again after a restart are no stall
    interval: 5s
    input_series:
      - { series: whittle_edge_slots_total, values: 9000+25x12 0+25x24 }
      - { series: whittle_edge_agents_connected, values: 100x36 }
    alert_rule_test:
      - { alertname: SlotsStalled, eval_time: 95s }
      - { alertname: SlotsStalled, eval_time: 3m }

  - name: 6% of reports late fires after two minutes, and 4% never
    interval: 5s
    input_series:
      - { series: 'whittle_edge_user_slots_total{instance="a"}', values: 0+2500x60 }
      - { series: 'whittle_edge_late_reports_total{instance="a"}', values: 0+150x60 }
      - { series: 'whittle_edge_user_slots_total{instance="b"}', values: 0+2500x60 }
      - { series: 'whittle_edge_late_reports_total{instance="b"}', values: 0+100x60 }
    alert_rule_test:
      - { alertname: LateReports, eval_time: 115s }
      - alertname: LateReports
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: 6% of reports arrive after their slot has closed.

  - name: 45% of tasks missed fires after five minutes, and 35% never
    interval: 5s
    input_series:
      - { series: 'whittle_edge_tasks_total{instance="a",outcome="completed"}', values: 0+55x120 }
      - { series: 'whittle_edge_tasks_total{instance="a",outcome="missed"}', values: 0+45x120 }
      - { series: 'whittle_edge_tasks_total{instance="b",outcome="completed"}', values: 0+65x120 }
      - { series: 'whittle_edge_tasks_total{instance="b",outcome="missed"}', values: 0+35x120 }
    alert_rule_test:
      - { alertname: MissedDeadlines, eval_time: 295s }
      - alertname: MissedDeadlines
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: 45% of tasks miss their deadlines.

  - name: one time-out fires at once and clears after five minutes, and a restart is none
    interval: 5s
    input_series:
      - { series: 'whittle_edge_handler_timeouts_total{instance="a"}', values: 0x11 1x80 }
      - { series: 'whittle_edge_handler_timeouts_total{instance="b"}', values: 7x11 0x80 }
    alert_rule_test:
      - { alertname: HandlerTimeouts, eval_time: 55s }
      - alertname: HandlerTimeouts
        eval_time: 60s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: A handler ran past --handler-timeout, and its worker was ended. The log names it.
      - { alertname: HandlerTimeouts, eval_time: 365s }

  - name: a worker that stays away fires, and one with a slow set-up does not
    interval: 5s
    input_series:
      - { series: 'whittle_edge_servers{instance="a"}', values: 4x60 }
      - { series: 'whittle_edge_servers_ready{instance="a"}', values: 1x60 }
      - { series: 'whittle_edge_servers{instance="b"}', values: 4x60 }
      - { series: 'whittle_edge_servers_ready{instance="b"}', values: 3x24 4x36 }
    alert_rule_test:
      - { alertname: WorkersMissing, eval_time: 175s }
      - alertname: WorkersMissing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: "Edge servers without a worker that is alive and set up: 3."

  - name: a lasting overload fires, and a short one does not
    interval: 5s
    input_series:
      - { series: 'whittle_edge_overloaded{instance="a"}', values: 1x20 }
      - { series: 'whittle_edge_overloaded{instance="b"}', values: 1x6 0x14 }
    alert_rule_test:
      - { alertname: Overloaded, eval_time: 55s }
      - alertname: Overloaded
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The cell cannot keep its pace. The log and the live page say what to change.

  - name: a refused file fires until it is mended
    interval: 5s
    input_series:
      - { series: 'whittle_edge_config_reload_failed{instance="a"}', values: 1x20 0x10 }
    alert_rule_test:
      - alertname: ConfigReloadFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The station runs on other settings than its file holds. The log says why.
      - { alertname: ConfigReloadFailed, eval_time: 2m }

  - name: a certificate fires from its last fortnight until it is renewed
    interval: 5s
    input_series:
      - series: 'whittle_edge_certificate_expiry_seconds{certificate="own"}'
        values: 1209650-5x20 7776000x10
      - { series: 'whittle_edge_certificate_expiry_seconds{certificate="ca"}', values: 9e7x30 }
    alert_rule_test:
      - { alertname: CertificateExpiring, eval_time: 45s }
      - alertname: CertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, certificate: own }
            exp_annotations:
              summary: The own certificate has less than 14 days left.
      - { alertname: CertificateExpiring, eval_time: 2m }

  - name: a station without workers fires until it has one
    interval: 5s
    input_series:
      - series: 'whittle_edge_ready{instance="a"}'
        values: 0x12 1x12
    alert_rule_test:
      - { alertname: NotReady, eval_time: 2m }
      - alertname: NotReady
        eval_time: 30s
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: The station has no worker, and sends its agents away. The log says why.

  - name: work that keeps being held back fires with its reason, and one hold does not
    interval: 5s
    input_series:
      - series: 'whittle_edge_work_held_total{instance="a",reason="memory"}'
        values: 0+1x36 36x24
      - series: 'whittle_edge_work_held_total{instance="a",reason="too_late"}'
        values: 0 1x60
    alert_rule_test:
      - { alertname: WorkHeldBack, eval_time: 5m }
      - alertname: WorkHeldBack
        eval_time: 150s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: memory }
            exp_annotations:
              summary: "Work is turned away or held back: memory. The log names a device."

  - name: refused calls fire with their reason, and late reports do not
    interval: 5s
    input_series:
      - series: 'whittle_edge_rejected_total{instance="a",reason="bad_token"}'
        values: 0+1x36 36x24
      - series: 'whittle_edge_rejected_total{instance="a",reason="wrong_slot"}'
        values: 0+1x60
    alert_rule_test:
      - { alertname: CallsRefused, eval_time: 5m }
      - alertname: CallsRefused
        eval_time: 150s
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: bad_token }
            exp_annotations:
              summary: "Agents or clients are being refused: bad_token."

  - name: a starved handler fires until it is served
    interval: 5s
    input_series:
      - series: 'whittle_edge_handler_starved{instance="a",handler="plan"}'
        values: 1x20 0x10
    alert_rule_test:
      - { alertname: HandlerStarved, eval_time: 2m }
      - alertname: HandlerStarved
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, handler: plan }
            exp_annotations:
              summary: Most work for plan is passed over. Set --weights, or add servers.

  - name: several lost workers fire, and one does not
    interval: 5s
    input_series:
      - series: 'whittle_edge_workers_replaced_total{instance="a"}'
        values: 0x12 1x12 5x100
    alert_rule_test:
      - { alertname: WorkersCrashing, eval_time: 100s }
      - alertname: WorkersCrashing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Workers keep being lost and replaced. The log names the handler.

  - name: a version that does not load fires until one does
    interval: 5s
    input_series:
      - series: 'whittle_edge_handler_reload_failed{instance="a"}'
        values: 1x20 0x10
    alert_rule_test:
      - { alertname: HandlerReloadFailed, eval_time: 2m }
      - alertname: HandlerReloadFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: A new version of a handler or model did not load, and the old one serves.

  - name: two versions of one handler fire after ten minutes
    interval: 5s
    input_series:
      - series: 'whittle_edge_handler_workers{instance="a",handler="detect",version="1"}'
        values: 1x130
      - series: 'whittle_edge_handler_workers{instance="a",handler="detect",version="2"}'
        values: 1x130
      - series: 'whittle_edge_handler_workers{instance="a",handler="plan",version="1"}'
        values: 2x130
    alert_rule_test:
      - { alertname: MixedVersions, eval_time: 9m }
      - alertname: MixedVersions
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, handler: detect }
            exp_annotations:
              summary: Several versions of detect are answering.
