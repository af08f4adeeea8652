# Starts a full-size preview behind the Service web-canary, then switches the Service web to it in one step.
apiVersion: belay/v1
kind: RolloutPolicy
metadata:
  name: blue-green
spec:
  targets:
    - { kind: Deployment, namespace: shop, name: web }
  strategy: blue-green
  stages:
    # Try the preview, then `belay approve web`.
    - { duration: 1m, approval: true }
  # The old pods stay this long after the switch, so a rollback is instant.
  keepOld: 5m
  analysis:
    interval: 5s
    metrics:
      # Compared with stable: there is no threshold to tune, and an outage of both does not fail the release.
      - { name: request-errors, compare: {} }
      - { name: request-latency, compare: {} }
      # A loose fixed limit, in case stable is broken too.
      - { name: request-success-rate, min: 50 }
