# One broker Service for several callers, each with its own key and rights.
#
#   kubectl create secret generic indeed-broker --from-file=client-id --from-file=client-secret --from-file=admin-token \
#     --from-file=store-url --from-file=store-key --from-file=reports-key --from-file=campaigns-key
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - gateway.yaml
  - network.yaml
  - ../../consent
components:
  - ../../broker
configMapGenerator:
  - name: indeed-broker
    files: [broker.toml]
images:
  - name: indeed-broker
    newName: registry.example.com/indeed-broker
    newTag: 0.1.0
