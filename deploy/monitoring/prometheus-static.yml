# For brokers at fixed addresses. Keep the job's name: the rules and the dashboard use it.
rule_files: [rules.yml]
scrape_configs:
  - job_name: indeed-broker
    scrape_interval: 30s
    static_configs:
      - targets: ["127.0.0.1:7482"]
        # Brokers that share a store share this label.
        labels: {namespace: default}
