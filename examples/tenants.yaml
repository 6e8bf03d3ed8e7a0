apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  cohorts: {min: 1, max: 4, capacity: 128Mi}
  tenants:
    - {name: search, share: 128Mi, keySpace: pages}
    - {name: ads, share: 64Mi, keySpace: pages, delaySharedHits: true}
    - {name: billing, share: 16Mi, borrow: false, requestsPerSecond: 5000, eviction: Lru}
