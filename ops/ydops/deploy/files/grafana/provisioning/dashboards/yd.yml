apiVersion: 1

providers:
  - name: yd
    type: file
    options:
      path: /var/lib/grafana/dashboards
