# Every write is acknowledged by two cohorts. Cohorts come before the load that they are for, and only
# while their entries are read about once an hour. No request waits on a cohort that has hung, and only
# pods of this namespace may connect.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  cohorts: {min: 3, max: 24, spare: 1, capacity: 2Gi, copies: 2}
  coordinators: {replicas: 3, maxReplicas: 12, silentWrites: Fail}
  scaling: {policy: Forecast, scaleInAfter: 15m, breakEven: 1h}
  security:
    networkPolicy: {enabled: true}
