# Scrapes every pod that the `broker` component went into.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: indeed-broker
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {indeed-broker/metrics: "true"}
  podMetricsEndpoints:
    - port: broker-metrics
      interval: 30s
      relabelings:
        # The rules and the dashboard find `up` and the process metrics by this name.
        - {action: replace, targetLabel: job, replacement: indeed-broker}
