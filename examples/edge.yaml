# For tidecache dev: one bucket over five folders. Reads survive the loss of any two; writes need
# all five.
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
          - url: file:///tmp/tidecache-origins/a
          - url: file:///tmp/tidecache-origins/b
          - url: file:///tmp/tidecache-origins/c
          - url: file:///tmp/tidecache-origins/d
          - url: file:///tmp/tidecache-origins/e
