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
