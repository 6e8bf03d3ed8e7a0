apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  cohorts:
    min: 1
    max: 8
    capacity: 64Mi
  scaling:
    targetRatePerCohort: 50000
    scaleInAfter: 1m
