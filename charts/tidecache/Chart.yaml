apiVersion: v2
name: tidecache
description: The operator of Tidecache, a cache for Kubernetes that sizes itself
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.33.0-0"
