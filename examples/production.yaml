# No acknowledged write dies with a cohort, cohorts come before the load that they are for, no
# request waits on a cohort that has hung, and only pods of this namespace may connect.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  cohorts: {min: 3, max: 24, capacity: 2Gi, copies: 2}
  coordinators: {replicas: 3, maxReplicas: 12, silentWrites: Fail}
  scaling: {policy: Forecast, scaleInAfter: 15m}
  security:
    networkPolicy: {enabled: true}
