# A Job that ends: Kubernetes stops the sidecar when the work is done. A CronJob takes the same label.
#
#   kubectl create secret generic indeed-broker --from-file=client-id --from-file=client-secret --from-file=admin-token \
#     --from-file=store-url --from-file=store-key
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - job.yaml
components:
  - ../../broker
configMapGenerator:
  - name: indeed-broker
    files: [broker.toml]
images:
  - name: indeed-broker
    newName: registry.example.com/indeed-broker
    newTag: 0.1.0
