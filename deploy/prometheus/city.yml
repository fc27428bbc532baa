global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: bs-server
    static_configs:
      - targets: ["station-west:8000", "station-east:8000", "station-north:8000"]
