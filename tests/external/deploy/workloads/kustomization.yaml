# Every kind of workload, each with an init container and a volume of its own, and one that does not ask for the broker.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namePrefix: team-
resources: [workloads.yaml]
components: [../../../../deploy/kubernetes/broker]
configMapGenerator:
  - name: indeed-broker
    literals: [broker.toml=]
secretGenerator:
  - name: indeed-broker
    literals: [client-id=none]
