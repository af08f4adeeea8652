# Pods are replaced in place, in batches, which needs no extra capacity. For Deployments, StatefulSets and DaemonSets.
apiVersion: belay/v1
kind: RolloutPolicy
metadata:
  name: rolling
spec:
  targets:
    - { kind: StatefulSet, namespace: shop, name: cache }
  strategy: rolling
  stages:
    - { replicas: 1, duration: 2m }
    - { weight: 50, duration: 2m }
    - { weight: 100, duration: 1m }
  analysis:
    interval: 5s
    metrics:
      # Compared with stable: there is no threshold to tune, and an outage of both does not fail the release.
      - { name: request-errors, compare: {} }
      - { name: request-latency, compare: {} }
      # A loose fixed limit, in case stable is broken too.
      - { name: request-success-rate, min: 50 }
