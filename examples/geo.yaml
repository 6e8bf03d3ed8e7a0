# Three sites of a linearizable store. `tidecache dev` runs them all, with these round trips as
# delays. On Kubernetes each cluster gets this spec with its own `site`, endpoints and a tlsSecret.
apiVersion: tidecache.dev/v1alpha1
kind: CacheCluster
metadata:
  name: demo
spec:
  geo:
    site: london
    planner: london
    sites:
      - {name: london, roundTripsMs: {virginia: 79, tokyo: 220}}
      - {name: virginia, roundTripsMs: {tokyo: 147}}
      - {name: tokyo}
    groups:
      - {prefix: flags/, failures: 1, readGoal: 500ms, writeGoal: 800ms}
