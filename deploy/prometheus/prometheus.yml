global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: linkadapt
    static_configs:
      - targets: ["linkadapt:9464"]
