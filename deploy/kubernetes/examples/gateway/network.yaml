# Labelled pods of this namespace may reach the proxy, and the namespace `monitoring` the metrics.
apiVersion: v1
kind: Service
metadata:
  name: indeed-broker
spec:
  selector: {app.kubernetes.io/name: indeed-broker}
  ports:
    - {name: http, port: 7480, targetPort: proxy}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: indeed-broker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: indeed-broker}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {indeed-broker/caller: "true"}
      ports:
        - port: 7480
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: 7482
