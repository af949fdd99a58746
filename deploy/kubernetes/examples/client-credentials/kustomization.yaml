# An app that calls with its own credentials. It has no grants, so it needs no database.
#
#   kubectl create secret generic indeed-broker --from-file=client-id --from-file=client-secret --from-file=admin-token
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - app.yaml
components:
  - ../../broker
configMapGenerator:
  - name: indeed-broker
    files: [broker.toml]
images:
  - name: indeed-broker
    newName: registry.example.com/indeed-broker
    newTag: 0.1.0
