apiVersion: 1
providers:
  - name: linkadapt
    type: file
    options:
      path: /var/lib/grafana/dashboards
