# Adds the broker to every workload that has the label `indeed-broker/inject`:
#
#   sidecar      beside the workload's own containers
#   standalone   as the only container of a Deployment, which lists just its name and any additions
#
# It needs a ConfigMap with broker.toml and a Secret, both named indeed-broker. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component

configurations:
  - references.yaml

# sidecar.yaml is the one description of the container. The other two shapes are bent to fit it, and bent back.
patches:
  - target: {kind: CronJob, labelSelector: indeed-broker/inject=sidecar}
    patch: |
      - {op: move, from: /spec/jobTemplate/spec/template, path: /spec/template}
      - {op: replace, path: /kind, value: Job}
      - {op: add, path: /metadata/labels/indeed-broker~1cron, value: "true"}
  - target: {kind: Deployment, labelSelector: indeed-broker/inject=standalone}
    patch: |
      - {op: move, from: /spec/template/spec/containers, path: /spec/template/spec/initContainers}

  - target:
      kind: DaemonSet|Deployment|Job|ReplicaSet|StatefulSet
      labelSelector: indeed-broker/inject in (sidecar, standalone)
    path: sidecar.yaml

  - target: {kind: Job, labelSelector: indeed-broker/cron}
    patch: |
      - {op: move, from: /spec/template, path: /spec/jobTemplate/spec/template}
      - {op: replace, path: /kind, value: CronJob}
      - {op: remove, path: /metadata/labels/indeed-broker~1cron}
  - target: {kind: Deployment, labelSelector: indeed-broker/inject=standalone}
    patch: |
      - {op: remove, path: /spec/template/spec/initContainers/0/restartPolicy}
      - {op: move, from: /spec/template/spec/initContainers, path: /spec/template/spec/containers}
