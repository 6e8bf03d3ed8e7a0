# docs/operations.md says what to do about each. Every coordinator reports on every cohort, so the
# rules take the best or the worst of them. They expect the labels namespace and cachecluster.
groups:
  - name: tidecache
    rules:
      - alert: TidecacheUnavailable
        expr: max by (namespace, cachecluster, pool) (tidecache_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some ranges of {{ $labels.cachecluster }} are not served.
      - alert: TidecacheNoCoordinator
        # With no coordinator's pod there is no `up`, but kube-state-metrics still shows the cohorts' owner.
        expr: >-
          max by (namespace, cachecluster) (up{cachecluster!=""}
            or 0 * label_replace(kube_pod_owner{owner_kind="CacheCluster"}, "cachecluster", "$1", "owner_name", "(.*)")) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator of {{ $labels.cachecluster }} answers.
      - alert: TidecacheCommandsFail
        expr: sum by (namespace, cachecluster) (rate(tidecache_failed_commands_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Commands to {{ $labels.cachecluster }} keep failing.
      - alert: TidecacheReplicasMissing
        expr: min by (namespace, cachecluster) (tidecache_unprotected_slots) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some ranges of {{ $labels.cachecluster }} have only one copy.
      - alert: TidecacheFailovers
        expr: sum by (namespace, cachecluster) (increase(tidecache_ring_events_total{kind="failover"}[1h])) > 2
        labels: {severity: warning}
        annotations:
          summary: Cohorts of {{ $labels.cachecluster }} keep being lost.
      - alert: TidecacheCannotChangeRing
        expr: sum by (namespace, cachecluster) (rate(tidecache_ring_events_total{kind=~"store_failure|abandonment"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Ranges of {{ $labels.cachecluster }} cannot move.
      - alert: TidecacheLaunchStalled
        expr: min by (namespace, cachecluster, pool) (tidecache_cohorts{state="Starting"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A cohort of {{ $labels.cachecluster }} does not start.
      - alert: TidecacheEvicting
        # A pool with a breakEven is meant to evict, unless max keeps it below the size that pays.
        expr: >-
          max by (namespace, cachecluster) (rate(tidecache_cohort_evictions_total{pool="keys"}[5m])) > 0
          unless max by (namespace, cachecluster) (
            0 < tidecache_cohorts_that_pay{pool="keys"} <= tidecache_max_cohorts{pool="keys"})
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.cachecluster }} is full, and evicts."
      - alert: TidecacheReadThroughFails
        expr: >-
          sum by (namespace, cachecluster) (rate(tidecache_read_through_failures_total[5m]))
          / sum by (namespace, cachecluster) (rate(tidecache_read_through_calls_total[5m])) >= 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Calls of {{ $labels.cachecluster }} to its read-through service keep failing.
      - alert: TidecacheOriginDown
        expr: max by (namespace, cachecluster) (tidecache_cohort_origins_down) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An origin of {{ $labels.cachecluster }} is down.
      - alert: TidecacheCannotFlush
        expr: max by (namespace, cachecluster) (tidecache_cohort_flushes_failing) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Dirty data of {{ $labels.cachecluster }} is not reaching its origin.
      - alert: TidecacheWrongPasswords
        expr: >-
          sum by (namespace, cachecluster) (rate(tidecache_refused_sign_ins_total[5m])) > 1
          or max by (namespace, cachecluster) (rate(tidecache_cohort_refused_sign_ins_total[5m])) > 1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Clients of {{ $labels.cachecluster }} keep giving wrong credentials.
