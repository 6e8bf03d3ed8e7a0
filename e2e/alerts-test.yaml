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
