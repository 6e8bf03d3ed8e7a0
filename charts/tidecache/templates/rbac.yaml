apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
rules:
  # It patches only the finalizer that holds a cluster with dirty data.
  - apiGroups: [tidecache.dev]
    resources: [cacheclusters]
    verbs: [get, list, watch, patch]
  - apiGroups: [tidecache.dev]
    resources: [cacheclusters/status]
    verbs: [patch]
  # Needed to set blockOwnerDeletion on owned objects.
  - apiGroups: [tidecache.dev]
    resources: [cacheclusters/finalizers]
    verbs: [update]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, create, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, create, patch, delete]
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [get, create, patch]
  # For each cluster's passwords and certificates. It cannot list or watch Secrets.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch, delete]
  # The operator can grant coordinators only what it has itself, so it has update too.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, create, patch, update]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, create, patch, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, create, patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "tidecache.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "tidecache.name" . }}
    namespace: {{ .Release.Namespace }}
