# For a Deployment whose versions must never overlap. All old pods stop first, so there is downtime.
apiVersion: belay/v1
kind: RolloutPolicy
metadata:
  name: recreate
spec:
  targets:
    - { kind: Deployment, namespace: shop, name: ledger }
  strategy: recreate
  stages:
    # How long the new version is watched before it counts as promoted.
    - { weight: 100, duration: 2m }
  progressDeadline: 5m
