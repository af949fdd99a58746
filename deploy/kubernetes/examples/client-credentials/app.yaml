# Your application. The label is all that the broker asks of it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: job-sync
  labels:
    indeed-broker/inject: sidecar
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: job-sync}
  template:
    metadata:
      labels: {app.kubernetes.io/name: job-sync}
    spec:
      containers:
        - name: app
          image: your-application
          env:
            - {name: INDEED_API_URL, value: "http://127.0.0.1:7480"}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
