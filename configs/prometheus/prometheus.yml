global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# The dashboard and the alerts rely on the job's name and on the `grid` label. Add one target for each daemon.
scrape_configs:
  - job_name: sda
    # For a daemon that is open to other machines, put the token of `sda user add --role viewer` in a file:
    # authorization: {credentials_file: /etc/prometheus/sda.token}
    static_configs:
      - targets: ["127.0.0.1:9464"]
        labels:
          grid: "ieee33"

  # For a gateway with [metrics] in its config:
  # - job_name: sda-gateway
  #   static_configs:
  #     - targets: ["127.0.0.1:9465"]
  #       labels:
  #         grid: "ieee33"

# To be told of alerts, name an Alertmanager:
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]
