# The pages that customers' browsers visit, and nothing else of the broker. List it beside the `broker` component.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - network.yaml
