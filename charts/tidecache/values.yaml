# The image of the operator, and of the coordinators and cohorts that it starts.
image:
  repository: tidecache
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent

# The operator's own resources.
resources:
  requests:
    cpu: 50m
    memory: 64Mi

# The namespaces whose clusters it manages. It then has no right in any other, but for its Lease.
# Empty is all of them.
namespaces: []

# One leads, and the others wait for its Lease.
replicas: 1
# The operator's own: json or text.
logFormat: json
# As in a pod's spec, for the operator's own.
nodeSelector: {}
tolerations: []
imagePullSecrets: []
# Each field replaces the chart's own.
podSecurityContext: {}

monitoring:
  # A PodMonitor and a PrometheusRule, which need the Prometheus operator.
  prometheus: false
  # A ConfigMap with the dashboard, labelled for Grafana's sidecar.
  grafana: false
  # Added to all three, for whatever selects them.
  labels: {}
