# An existing bucket, cached as it is, with write-back and volumes. Here it is the folder ./data,
# which only `tidecache dev` can use; on Kubernetes, give it an s3:// URL and a credentialsSecret.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  edge:
    cohorts:
      min: 2
      capacity: 256Mi
      disk: {size: 10Gi}
    buckets:
      - name: data
        writePolicy: WriteBack
        volumes: {cache: 256Mi}
        origins:
          - url: file://data
