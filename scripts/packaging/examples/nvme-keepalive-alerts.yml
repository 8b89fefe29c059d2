# For rule_files in prometheus.yml. Documentation/monitoring.md says how to collect the metrics.
groups:
  - name: nvme-keepalive
    rules:
      - alert: NvmeKeepaliveUnprotected
        expr: nvme_keepalive_unprotected == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is not protected from stale writes"
          description: Run "nvme-keepalive check" on that host for the cause and the remedy.

      # Four losses that caught a write. increase() extrapolates, so it is no whole number.
      - alert: NvmeKeepalivePathLostRepeatedly
        expr: >-
          sum without (method) (increase(
            nvme_keepalive_recoveries_total{method!~"confirmed|answered"}[30m]
          )) > 3.5
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is lost again and again"
          description: Run "nvme-keepalive check" on that host for the address and the remedy.

      # Without metrics, the alerts above cannot fire. Narrow the job to the hosts that use NVMe-oF.
      - alert: NvmeKeepaliveMetricsMissing
        expr: >-
          up{job="node"} == 1
          unless on (instance) (
            nvme_keepalive_module_loaded
            and on (instance)
            time() - node_textfile_mtime_seconds{file=~"(.*/)?nvme-keepalive.prom"} < 300
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has no fresh metrics from nvme-keepalive"
          description: Look at the job that runs "nvme-keepalive status -o prometheus" on that host.
