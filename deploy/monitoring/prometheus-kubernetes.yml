# For a Prometheus in the cluster, without the Operator. Keep the job's name: the rules and the dashboard use it.
rule_files: [rules.yml]
scrape_configs:
  - job_name: indeed-broker
    scrape_interval: 30s
    kubernetes_sd_configs:
      - role: pod
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_label_indeed_broker_metrics, __meta_kubernetes_pod_container_port_name]
        regex: true;broker-metrics
        action: keep
      # The pod of a Job that has ended is not a broker that is down.
      - source_labels: [__meta_kubernetes_pod_phase]
        regex: Succeeded|Failed
        action: drop
      - source_labels: [__meta_kubernetes_namespace]
        target_label: namespace
      - source_labels: [__meta_kubernetes_pod_name]
        target_label: pod
