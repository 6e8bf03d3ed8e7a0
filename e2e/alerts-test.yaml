rule_files: [../charts/tidecache/files/alerts.yaml]
tests:
  - name: one coordinator that is cut off raises no alarm, and all of them do
    interval: 1m
    input_series:
      - {series: 'tidecache_ready{cachecluster="demo", pool="keys", pod="a"}', values: 0 0 0 0 0 0}
      - {series: 'tidecache_ready{cachecluster="demo", pool="keys", pod="b"}', values: 1 1 1 0 0 0}
    alert_rule_test:
      - {eval_time: 3m, alertname: TidecacheUnavailable, exp_alerts: []}
      - eval_time: 5m
        alertname: TidecacheUnavailable
        exp_alerts:
          - exp_labels: {severity: critical, cachecluster: demo, pool: keys}
            exp_annotations: {summary: Some ranges of demo are not served.}
  - name: the loss of every coordinator raises one, though their series are gone
    interval: 1m
    input_series:
      - {series: 'up{cachecluster="demo", pod="a"}', values: 1 0 0 0}
      - {series: 'up{job="other"}', values: 0 0 0 0}
    alert_rule_test:
      - eval_time: 3m
        alertname: TidecacheNoCoordinator
        exp_alerts:
          - exp_labels: {severity: critical, cachecluster: demo}
            exp_annotations: {summary: No coordinator of demo answers.}
  - name: a cluster with cohorts and no coordinator's pod raises it too
    interval: 1m
    input_series:
      - {series: 'kube_pod_owner{namespace="a", owner_kind="CacheCluster", owner_name="bare"}', values: 1 1 1 1}
      - {series: 'kube_pod_owner{namespace="a", owner_kind="CacheCluster", owner_name="well"}', values: 1 1 1 1}
      - {series: 'up{namespace="a", cachecluster="well"}', values: 1 1 1 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: TidecacheNoCoordinator
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, cachecluster: bare}
            exp_annotations: {summary: No coordinator of bare answers.}
  - name: read-through's failures count against the calls of all coordinators
    interval: 1m
    input_series:
      - {series: 'tidecache_read_through_calls_total{cachecluster="demo", pod="a"}', values: 0+50x12}
      - {series: 'tidecache_read_through_failures_total{cachecluster="demo", pod="a"}', values: 0+50x12}
      - {series: 'tidecache_read_through_calls_total{cachecluster="demo", pod="b"}', values: 0+50x12}
      - {series: 'tidecache_read_through_failures_total{cachecluster="demo", pod="b"}', values: 0+0x12}
      - {series: 'tidecache_read_through_calls_total{cachecluster="busy", pod="a"}', values: 0+50x12}
      - {series: 'tidecache_read_through_failures_total{cachecluster="busy", pod="a"}', values: 0+50x12}
      - {series: 'tidecache_read_through_calls_total{cachecluster="busy", pod="b"}', values: 0+5000x12}
      - {series: 'tidecache_read_through_calls_total{cachecluster="idle", pod="a"}', values: 0+0x12}
      - {series: 'tidecache_read_through_failures_total{cachecluster="idle", pod="a"}', values: 0+0x12}
    alert_rule_test:
      - eval_time: 10m
        alertname: TidecacheReadThroughFails
        exp_alerts:
          - exp_labels: {severity: warning, cachecluster: demo}
            exp_annotations: {summary: Calls of demo to its read-through service keep failing.}
  - name: a pool that evicts at the size that pays raises no alarm, and one that max holds back does
    interval: 1m
    input_series:
      - {series: 'tidecache_cohort_evictions_total{cachecluster="paid", pool="keys"}', values: 0+50x40}
      - {series: 'tidecache_cohorts_that_pay{cachecluster="paid", pool="keys"}', values: 2+0x40}
      - {series: 'tidecache_max_cohorts{cachecluster="paid", pool="keys"}', values: 8+0x40}
      - {series: 'tidecache_cohort_evictions_total{cachecluster="held", pool="keys"}', values: 0+50x40}
      - {series: 'tidecache_cohorts_that_pay{cachecluster="held", pool="keys"}', values: 11+0x40}
      - {series: 'tidecache_max_cohorts{cachecluster="held", pool="keys"}', values: 8+0x40}
      - {series: 'tidecache_cohort_evictions_total{cachecluster="unpriced", pool="keys"}', values: 0+50x40}
      - {series: 'tidecache_cohorts_that_pay{cachecluster="unpriced", pool="keys"}', values: 0+0x40}
      - {series: 'tidecache_max_cohorts{cachecluster="unpriced", pool="keys"}', values: 8+0x40}
    alert_rule_test:
      - eval_time: 40m
        alertname: TidecacheEvicting
        exp_alerts:
          - exp_labels: {severity: info, cachecluster: held}
            exp_annotations: {summary: "held is full, and evicts."}
          - exp_labels: {severity: info, cachecluster: unpriced}
            exp_annotations: {summary: "unpriced is full, and evicts."}
