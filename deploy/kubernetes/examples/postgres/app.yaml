# Your application. The label is all that the broker asks of it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: recruiting
  labels:
    indeed-broker/inject: sidecar
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: recruiting}
  template:
    metadata:
      labels: {app.kubernetes.io/name: recruiting}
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
