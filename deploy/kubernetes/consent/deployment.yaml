# Brokers with no proxy, on the same settings and store as the others.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: indeed-consent
  labels:
    indeed-broker/inject: standalone
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: indeed-consent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: indeed-consent}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: indeed-broker
          env:
            - {name: INDEED_BROKER__LISTEN__CONSENT, value: "0.0.0.0:7483"}
            - {name: INDEED_BROKER__LISTEN__PROXY, value: "off"}
            # Time for the Ingress to stop sending browsers to a pod that is going away.
            - {name: INDEED_BROKER__SHUTDOWN__ACCEPT_WINDOW, value: 10s}
          ports:
            - {name: consent, containerPort: 7483}
