global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bs-server
    static_configs:
      - targets: ["bs-server:8000"]
