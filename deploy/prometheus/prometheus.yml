global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bs-server
    static_configs:
      - targets: ["bs-server:8000"]
    # The stations of the profiles are looked up, so that one that was never started is not down.
    dns_sd_configs:
      - names: [standby., offload-server., radio-station.]
        type: A
        port: 8000
        refresh_interval: 10s
    relabel_configs:
      - source_labels: [__meta_dns_name]
        regex: (.+)\.
        target_label: instance
        replacement: $1:8000
