# On a miss, the cache calls the service `shoreline`, once however many clients are waiting.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  readThrough:
    url: http://shoreline/places/{key}
    ttl: 10m
    timeout: 2s
