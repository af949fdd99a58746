# The shared brokers. The component fills in the container.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: indeed-broker
  labels:
    indeed-broker/inject: standalone
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: indeed-broker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: indeed-broker}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: indeed-broker
          ports:
            - {name: proxy, containerPort: 7480}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: indeed-broker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: indeed-broker}
