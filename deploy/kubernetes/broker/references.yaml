# kustomize does not by itself follow a generated name into the projected volume of every kind of workload.
nameReference:
  - kind: ConfigMap
    version: v1
    fieldSpecs:
      - {kind: Job, path: spec/template/spec/volumes/projected/sources/configMap/name}
  - kind: Secret
    version: v1
    fieldSpecs:
      - {kind: Job, path: spec/template/spec/volumes/projected/sources/secret/name}
