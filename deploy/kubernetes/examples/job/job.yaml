# Your batch work. It uses the grants that another deployment keeps in the same database.
apiVersion: batch/v1
kind: Job
metadata:
  name: campaign-report
  labels:
    indeed-broker/inject: sidecar
spec:
  backoffLimit: 2
  template:
    spec:
      restartPolicy: Never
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
