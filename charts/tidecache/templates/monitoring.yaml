{{- if .Values.monitoring.prometheus }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "tidecache.monitoring" . | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {tidecache.dev/role: coordinator}
  podMetricsEndpoints:
    - port: admin
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_tidecache_dev_cluster], targetLabel: cachecluster}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "tidecache.monitoring" . | nindent 2 }}
spec:
  {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.grafana }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tidecache.monitoring" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  tidecache.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
