# For tidecache dev: one bucket over five folders in ./origins. Reads survive the loss of any two;
# writes need all five.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  edge:
    cohorts: {min: 1, max: 4, capacity: 256Mi}
    buckets:
      - name: media
        erasure: {data: 3, parity: 2}
        origins:
          - url: file://origins/a
          - url: file://origins/b
          - url: file://origins/c
          - url: file://origins/d
          - url: file://origins/e
