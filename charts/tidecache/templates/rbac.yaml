apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
{{- /* With no namespaces, the loop runs once, for the whole cluster. */}}
{{- range $namespace := .Values.namespaces | default (list "") }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- include "tidecache.metadata" $ | nindent 2 }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
{{ include "tidecache.rules" $ }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include "tidecache.metadata" $ | nindent 2 }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
{{ include "tidecache.binding" (dict "root" $ "kind" $kind) }}
{{- end }}
{{- if and .Values.namespaces (not (has .Release.Namespace .Values.namespaces)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
{{ include "tidecache.binding" (dict "root" . "kind" "Role") }}
{{- end }}
