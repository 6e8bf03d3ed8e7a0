apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "tidecache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tidecache.selector" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "tidecache.name" . }}
      {{- $security := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
      {{- /* OpenShift gives each pod its user and group, and refuses any others. */}}
      {{- if not (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}
      {{- $security = merge $security (dict "runAsUser" 65532 "runAsGroup" 65532) }}
      {{- end }}
      securityContext: {{ toJson (mergeOverwrite $security (.Values.podSecurityContext | default dict)) }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      {{- /* An operator on a lost node must be replaced before it can replace that node's cohorts. */}}
      {{- $lost := dict "key" "node.kubernetes.io/unreachable" "operator" "Exists" "effect" "NoExecute" "tolerationSeconds" 5 }}
      tolerations: {{ toJson (append .Values.tolerations $lost) }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      containers:
        - name: operator
          image: {{ include "tidecache.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
          args:
            - operator
            - {{ printf "--image=%s" (include "tidecache.image" .) | quote }}
            - {{ printf "--image-pull-policy=%s" .Values.image.pullPolicy | quote }}
            - {{ printf "--lease=%s" (include "tidecache.name" .) | quote }}
            {{- range .Values.namespaces }}
            - {{ printf "--namespace=%s" . | quote }}
            {{- end }}
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: TIDECACHE_LOG_FORMAT, value: {{ .Values.logFormat | quote }}}
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
