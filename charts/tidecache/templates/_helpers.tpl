{{- define "tidecache.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{- define "tidecache.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "tidecache.selector" -}}
app.kubernetes.io/name: tidecache
app.kubernetes.io/instance: {{ .Release.Name }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "tidecache.metadata" -}}
name: {{ include "tidecache.name" . }}
labels:
  {{- include "tidecache.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "tidecache.monitoring" -}}
namespace: {{ .Release.Namespace }}
{{ include "tidecache.metadata" . }}
  {{- range $name, $value := .Values.monitoring.labels }}
  {{ $name | quote }}: {{ $value | quote }}
  {{- end }}
{{- end }}

{{- define "tidecache.binding" -}}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ .kind }}
  name: {{ include "tidecache.name" .root }}
subjects:
  - kind: ServiceAccount
    name: {{ include "tidecache.name" .root }}
    namespace: {{ .root.Release.Namespace }}
{{- end }}
