# Scrapes one cluster. To watch more, add their hosts under another `cluster` label.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

# To be told of alerts, name your Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]

scrape_configs:
  # The rules and the dashboard rely on this job's name, and on both labels.
  - job_name: yd
    static_configs:
      - targets: ["127.0.0.1:21020"]
        labels: {cluster: yd, node: a}
      - targets: ["127.0.0.1:21021"]
        labels: {cluster: yd, node: b}
      - targets: ["127.0.0.1:21022"]
        labels: {cluster: yd, node: arb}
