groups:
  - name: belay
    rules:
      - alert: BelayHasNoLeader
        expr: absent(belay_leader{job="belay"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No Belay process is the leader, so nothing is synced and no release can roll back.
          description: Look at the pods and their logs.
      - alert: BelayCannotReadGit
        expr: time() - max by (namespace, job) (belay_last_poll_timestamp_seconds{job="belay"}) > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Belay has not read its branch for 15 minutes.
          description: Pushes are not deployed. Check the git server and the credentials.
      - alert: BelayCannotWriteGit
        expr: max by (namespace, job, what) (belay_unpushed{job="belay"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Belay has {{ $labels.what }} that it cannot push.
          description: Git does not say what runs. Check that the credentials may write.
      - alert: BelayCommitRefused
        expr: max by (namespace, job) (belay_sync_state{job="belay", state="refused"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Belay has rejected the newest commit, and keeps an earlier one applied.
          description: "`belay status` names the file and the cause."
      - alert: BelayObjectsNotSynced
        expr: max by (namespace, job, state) (belay_sync_objects{job="belay", state=~"failed|refused|held"}) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} objects are {{ $labels.state }}."
          description: "`belay status` names them."
      - alert: BelayReleaseFailed
        # The second half is for a series whose first sample is 1, as after a change of leader.
        expr: |
          sum by (namespace, job, workload_namespace, kind, workload) (
            increase(belay_release_events_total{job="belay", event=~"rolled-back|failed"}[15m]) > 0
            or (
              belay_release_events_total{job="belay", event=~"rolled-back|failed"} > 0
              unless last_over_time(belay_release_events_total{job="belay"}[1d] offset 15m)
            )
          )
        labels: { severity: warning }
        annotations:
          summary: A release of {{ $labels.workload_namespace }}/{{ $labels.workload }} failed.
          description: "`belay log {{ $labels.workload_namespace }}/{{ $labels.workload }}` has the evidence."
      - alert: BelayRollbackStuck
        expr: max without (instance, pod) (belay_workload_phase{job="belay", phase="rolling-back"}) == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.workload_namespace }}/{{ $labels.workload }} has been rolling back for 15 minutes."
          description: The failed version may still serve. `belay status` says what it waits for.
      - alert: BelayWorkloadNeedsAPerson
        expr: max without (instance, pod) (belay_workload_phase{job="belay", phase=~"suspended|quarantined"}) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.workload_namespace }}/{{ $labels.workload }} is {{ $labels.phase }}."
          description: It does not run what the branch holds. `belay status` says why.
      - alert: BelayKeepsRepairingDrift
        expr: sum by (namespace, job) (increase(belay_drift_repairs_total{job="belay"}[30m])) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Something keeps changing objects that git declares.
          description: "`belay log` names the fields. Stop the writer, or set belay/ignore-fields."
